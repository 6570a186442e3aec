"""The picture of a spec: its geometry, and what Chromium makes of it."""

import functools
import http.server
import json
import random
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from unittest import mock

from pstwisted.language.loader import load_spec, parse_spec
from pstwisted.monitor.policy import Policy
from pstwisted.report import picture
from pstwisted.report.cards import Cards
from pstwisted.report.picture import layout
from tests.support.base import EXAMPLES, ROOT
from tests.support.browser import chromium

SPECS = ROOT / "specs"
HOSTILE = '<img src=x onerror=alert(1)>"]; }\\N &amp; 郵便'


class AnyHelper:
    def __getattr__(self, name):
        return lambda *arguments: True


def policy_of(text):
    return Policy(parse_spec(text))


@functools.cache
def drawn(path):
    policy = Policy(load_spec(path), helpers=AnyHelper())
    return policy, layout(policy)


def hostile():
    label = json.dumps(HOSTILE, ensure_ascii=False)
    return policy_of(f'forbid "<b>"\nS = !{label}().?Ok().S')


def labels(drawing):
    return [label for card in drawing["cards"] for label in card["labels"]]


def ids(parts):
    return sorted(id for part in parts for id in part["branches"])


def choices(policy):
    return sorted(branch.id for state in policy.spec.states for branch in state.choices)


def edges(box):
    """Left, top, right and bottom. A text has no height of its own, and stands on a line."""
    top = box["y"] if "height" in box else box["y"] + 4
    return box["x"], top, box["x"] + box["width"], top + box.get("height", 14)


def overlap(one, other):
    (a, b, c, d), (e, f, g, h) = edges(one), edges(other)
    return a < g and e < c and b < h and f < d


class Geometry(unittest.TestCase):
    def assert_apart_and_inside(self, boxes, width, height):
        self.assertEqual([pair for pair in combinations(boxes, 2) if overlap(*pair)], [])
        for left, top, right, bottom in map(edges, boxes):
            self.assertTrue(0 <= left < right <= width and 0 <= top < bottom <= height)

    def test_every_bundled_spec_has_each_branch_and_state_once_and_nothing_overlaps(self):
        for path in [*SPECS.glob("*.pst"), *EXAMPLES.glob("*.pst")]:
            with self.subTest(path.name):
                policy, drawing = drawn(path)
                cards = json.loads(json.dumps(drawing))["cards"]
                self.assertEqual(drawing["fingerprint"], policy.spec.fingerprint)
                self.assertEqual(ids(labels(drawing)), choices(policy))
                self.assertCountEqual(
                    [state["name"] for card in cards for state in card["states"]],
                    [state.name for state in policy.spec.states],
                )
                boxes = [*cards, *filter(None, (drawing["start"], drawing["end"]))]
                self.assert_apart_and_inside(boxes, drawing["width"], drawing["height"])
                for card in cards:
                    parts = card["labels"] + card["texts"]
                    self.assert_apart_and_inside(parts, card["width"], card["height"])

    def test_an_arrow_joins_the_cards_of_its_branches(self):
        policy, drawing = drawn(SPECS / "smtp.pst")
        homes = {state["name"]: card for card in drawing["cards"] for state in card["states"]}
        homes["end"] = drawing["end"]
        arrows = {id: arrow for arrow in drawing["arrows"] for id in arrow["branches"]}
        for branch in policy.spec.branches:
            tail, head = homes[branch.state.name], homes[branch.next.name]
            self.assertEqual(branch.id in arrows, tail is not head)
            if arrow := arrows.get(branch.id):
                for (x, y), card in ((arrow["curve"][0], tail), (arrow["tip"], head)):
                    around = {"x": x - 4, "y": y - 4, "width": 8, "height": 8}
                    self.assertTrue(overlap(around, card), branch)

    def test_replies_are_folded_into_the_card_of_their_request(self):
        _, drawing = drawn(SPECS / "imap.pst")
        self.assertEqual(
            [card["states"][0]["name"] for card in drawing["cards"]],
            ["Start", "Responses", "NotAuthenticated", "Authenticated", "Selected", "Goodbye"],
        )
        self.assertLessEqual(len(drawn(SPECS / "smtp.pst")[1]["cards"]), 11)

    def test_any_spec_folds_without_losing_a_branch(self):
        chance = random.Random(1)

        def choice(depth):
            sign = chance.choice(["+!", "&?"])
            actions = (f"{sign[1]}L{n}().{then(depth)}" for n in range(chance.randint(1, 3)))
            return f"{sign[0]}{{ {', '.join(actions)} }}"

        def then(depth):
            is_inline = depth and chance.random() < 0.35
            return choice(depth - 1) if is_inline else chance.choice([*"ABCDEF", "end"])

        for _ in range(100):
            policy = policy_of("\n".join(f"{name} = {choice(4)}" for name in "ABCDEF"))
            cards = Cards(policy).cards
            self.assertEqual(ids(each for card in cards for each in card.labels), choices(policy))

    def test_an_anytime_exchange_does_not_end_the_conversation(self):
        _, drawing = drawn(SPECS / "mcp.pst")
        turns = [t["text"] for c in drawing["cards"] for t in c["texts"] if t["kind"] == "turn"]
        self.assertEqual(turns[-2:], ["client, at any time", "server, at any time"])
        self.assertIsNone(drawing["end"])

    def test_rules_are_named_even_with_no_states(self):
        drawing = layout(policy_of("allow others\nforbid Drop\nforbid Wipe"))
        self.assertEqual(
            drawing["rules"], ["forbidden: Drop, Wipe", "other messages pass unjudged"]
        )
        self.assertIn("nothing to draw", drawing["problem"])

    def test_threads_get_the_same_picture(self):
        policy, drawing = drawn(SPECS / "smtp.pst")
        with ThreadPoolExecutor(2) as pool:
            self.assertEqual(list(pool.map(layout, [policy] * 2)), [drawing] * 2)

    def test_it_needs_no_program_on_the_path(self):
        with mock.patch.dict("os.environ", PATH=""):
            self.assertEqual(len(layout(hostile())["cards"]), 2)


class TooMuch(unittest.TestCase):
    def test_many_states(self):
        for count, said in ((1000, "1,000 states"), (100, "100 boxes")):
            text = "\n".join(f"S{n} = !A().S{(n + 1) % count}" for n in range(count))
            self.assertIn(f"too large to draw: it has {said}", layout(policy_of(text))["problem"])

    def test_many_labels_are_cut_short_but_still_counted(self):
        many = ", ".join(f"!L{n}().S" for n in range(5000))
        policy = policy_of(f"S = +{{ {many}, !Rare()[*,0.1].S }}")
        shown = labels(layout(policy))
        self.assertEqual([label["text"] for label in shown[-2:]], ["Rare[*,0.1]", "4961 more"])
        self.assertEqual(ids(shown), choices(policy))

    def test_a_failing_engine_is_a_sentence(self):
        for program, seconds, said in (
            ("import a_missing_module", 60, "No module named"),
            ("import os; os._exit(3)", 60, "status 3"),
            ("print('{}')", 60, "left out a part"),
            ("print('?')", 60, "Expecting value"),
            ("import time; time.sleep(60)", 0.1, "more than 0.1 seconds"),
        ):
            with mock.patch.multiple(picture, _GRAPHVIZ=program, _SECONDS=seconds):
                self.assertRegex(layout(hostile())["problem"], f"^Graphviz could not .*{said}")


class Static(http.server.SimpleHTTPRequestHandler):
    """The page's files, and at / an empty page with as strict a policy."""

    def do_GET(self):
        if self.path != "/":
            return super().do_GET()
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.send_header("Content-Security-Policy", "default-src 'self'")
        self.end_headers()
        self.wfile.write(
            b"<!doctype html><link rel=icon href=icon.svg><link rel=stylesheet href=page.css>"
            b"<link rel=stylesheet href=picture.css><main></main>"
        )

    def log_message(self, *arguments):
        pass


SHOW = """
const [layout, traffic, done] = arguments;
import("./picture.js").then(({ pictureView }) => {
  window.view = pictureView(layout, traffic);
  document.querySelector("main").replaceChildren(view);
  requestAnimationFrame(() => requestAnimationFrame(() => done()));
});
"""
PANE = """
const pane = view.querySelector(".p-pane");
return [pane.scrollLeft, pane.scrollTop, pane.scrollWidth, pane.clientWidth];
"""


class InChromium(unittest.TestCase):
    def test_the_view(self):
        """One test, so that Chromium starts once under either runner."""
        files = functools.partial(Static, directory=ROOT / "pstwisted/report/static")
        server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), files)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.addCleanup(server.server_close)
        self.addCleanup(server.shutdown)
        self.browser = chromium()
        self.addCleanup(self.browser.quit)
        self.run_script = self.browser.execute_script
        self.browser.get(f"http://127.0.0.1:{server.server_port}/")

        self.check_traffic()
        self.check_latency_warning()
        self.check_text()
        self.check_phone()
        self.assertEqual(self.browser.get_log("browser"), [])

    def show(self, drawing, **traffic):
        self.browser.execute_async_script(SHOW, drawing, traffic)

    def texts(self, selector):
        script = "return [...view.querySelectorAll(arguments[0])].map((node) => node.textContent)"
        return self.run_script(script, selector)

    def check_traffic(self):
        policy, drawing = drawn(SPECS / "smtp.pst")
        path = ["M220", "Helo", "M250", "MailFrom", "M2xx", "RcptTo"]
        totals, messages, state = [0] * len(policy.totals), [], policy.spec.entry
        for number, label in enumerate(path):
            branch = state.by_label[label]
            totals[branch.id] = 1200 if number < 3 else 1
            messages.append({"branch": branch.id, "state": state.name, "violation": False})
            state = branch.next
        conversation = {
            "fingerprint": drawing["fingerprint"],
            "messages": messages,
            "events": [{"event": "violation", "choice": state.name}],
        }
        self.show(drawing, totals=totals, warned=[branch.id], conversation=conversation)
        lit = ["M220", "Helo", "M250", "MailFrom[*,0.5]", "M2xx", "RcptTo[*,0.6]"]
        self.assertEqual(self.texts(".p-drawing .p-lit text"), lit)
        self.assertEqual(self.texts(".p-drawing .p-label:not(.p-never) text"), lit)
        self.assertEqual(
            self.texts(".p-drawing .p-warned title"),
            [
                "?RcptTo(addr: String)[*,0.6]\nfrom the client in Envelope, then EnvelopeReply\n"
                "taken once, warned about"
            ],
        )
        self.assertEqual(self.texts(".p-card:has(.p-broken) .p-name"), ["Envelope"])
        self.assertIn("from Connected to Ready\ntaken 1,200 times", self.texts(".p-lit title"))
        _, busy, _, quiet, _ = self.run_script(
            "return [...view.querySelectorAll('.p-lit .p-line')]"
            ".map((node) => parseFloat(getComputedStyle(node).strokeWidth))"
        )
        self.assertGreater(busy, 2 * quiet)

        self.browser.find_element("css selector", ".p-drawing .p-label.p-lit").click()
        self.assertIn("!M220(msg: String)", self.texts(".p-detail")[0])

        older = conversation | {"fingerprint": "another"}
        self.run_script("view.update(arguments[0])", {"totals": totals, "conversation": older})
        self.assertEqual(self.texts(".p-drawing :is(.p-lit, .p-broken, .p-warned)"), [])
        self.assertIn("another version", self.texts(".p-note:not([hidden])")[0])

    def check_latency_warning(self):
        policy = policy_of("S = !Get().?Ok()[95% within 200ms].S")
        late = policy.spec.latencies[0].branches[-1]
        self.show(layout(policy), totals=policy.totals, warned=[late.id], conversation=None)
        self.assertEqual(self.texts(".p-drawing .p-warned text"), ["Ok"])

    def check_text(self):
        self.show(layout(hostile()))
        self.assertIn("<img src=x onerror=alert(1)>", self.texts(".p-drawing .p-label title")[0])
        self.assertEqual(self.texts(".p-rules code"), ['forbidden: "<b>"'])
        self.assertEqual(self.texts("img, .p-rules b"), [])
        self.show({"fingerprint": "", "problem": "<i>Too large."})
        self.assertEqual(self.run_script("view.update({}); return view.innerText"), "<i>Too large.")

    def check_phone(self):
        screen = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        policy, drawing = drawn(SPECS / "smtp.pst")
        self.show(drawing)
        self.assertEqual(self.run_script("return document.documentElement.scrollWidth"), 390)
        _, zoom_in, fit = self.browser.find_elements("css selector", ".p-zoom button")
        first = self.run_script(PANE)
        zoom_in.click()
        zoomed = self.run_script(PANE)
        self.assertGreater(zoomed[2], first[2])
        self.assertGreater(zoomed[0], 0)
        self.run_script("view.update(arguments[0])", {"totals": [7] * len(policy.totals)})
        self.assertEqual(self.texts(".p-drawing .p-never"), [])
        self.assertEqual(self.run_script(PANE), zoomed)
        fit.click()
        *_, needed, available = self.run_script(PANE)
        self.assertEqual(needed, available)
