import gc

from pstwisted import ConnectionManager, Message, SMTPManager
from tests.support.base import Case


def has_dict(instance, name):
    return any(type(each) is dict and name in each for each in gc.get_referents(instance))


class ReservedAttributes(Case):
    def test_an_attribute_that_is_first_set_late_costs_no_more_than_the_others(self):
        for make, late in ((lambda: Message("A"), "advice"), (SMTPManager, "challenged")):
            earlier = [make() for _ in range(100)]
            instance = make()
            setattr(instance, late, True)
            name = "labels" if late == "advice" else "_outlet"
            assert has_dict(instance, name) == has_dict(earlier[-1], name)

    def test_no_instance_is_made_of_a_users_class(self):
        dropped = []

        class Own(ConnectionManager):
            def __del__(self):
                dropped.append(True)

        assert not dropped
        Own()._message_reader.manager = None
        assert dropped
