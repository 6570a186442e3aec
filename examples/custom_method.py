"""A statistical method: warn while a branch has been taken ten times running.

twistd -n pstmonitor --spec game --port 4000 --method examples/custom_method.py
"""

from pstwisted import BranchTest


class Streak(BranchTest):
    def new_memory(self):
        return [0.0]

    def judge(self, count, trials, taken, memory):
        memory[0] = memory[0] + 1 if taken else 0
        return self.too_often and memory[0] >= 10

    def bounds(self, count, trials, memory):
        return 0.0, 1.0
