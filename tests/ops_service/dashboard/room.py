"""The control room in Chromium, and the things that a person does in it."""

import contextlib

from playwright.sync_api import expect, sync_playwright

from tests.support.basics import eventually
from tests.support.servers import program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
PATIENCE_MS = 90_000
NAME, PASSWORD = "duty operator", "a long enough passphrase"
MARKUP = '<img src="x" onerror="document.title=1"><b>bold</b>'
DESK, LAPTOP, PHONE = (
    {"width": w, "height": h} for w, h in ((1920, 1080), (1366, 768), (390, 844))
)
VIEWS = {
    "Overview": "Next actions",
    "Map": "Network",
    "Plan": "Predicted levels",
    "Equipment": "Telemetry",
    "Trends": "Tank 1 level",
    "Alarms": "History",
    "Incidents": "All incidents",
    "Shift": "Logbook",
    "Stations": "Schematic",
    "Leakage": "Districts",
    "Rotation": "Timetable",
    "What-if": "What if",
    "Savings": "Ledger",
    "Twin": "Findings",
    "Audit": "Audit log",
}

expect.set_options(timeout=PATIENCE_MS)


@contextlib.contextmanager
def chromium():
    path = program("chromium")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=QUIET) as browser,
    ):
        yield browser


@contextlib.contextmanager
def entered(browser, address, script="", **options):
    """A fresh browser, which must end with no error and no request to anywhere else."""
    with browser.new_context(**{"viewport": LAPTOP, **options}) as context:
        context.add_init_script(script)
        room = Room(context.new_page(), address)
        room.page.goto(address)
        yield room
        assert (room.unexpected_errors(), room.outside) == ([], [])


class Room:
    def __init__(self, page, address):
        self.page, self.address, self.dialog = page, address, page.get_by_role("dialog")
        self.errors, self.outside, self.refusals = [], [], set()
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        page.on("request", lambda r: address in r.url or self.outside.append(r.url))

    def unexpected_errors(self):
        """Chromium logs each refusal, also one that the test asks for."""
        asked = [f"the server responded with a status of {status}" for status in self.refusals]
        return [error for error in self.errors if not any(each in error for each in asked)]

    def get(self, path):
        return self.page.request.get(f"{self.address}api/v1/{path}").json()

    def send(self, path, method="POST", **body):
        data = {"by": NAME, **body}
        answer = self.page.request.fetch(f"{self.address}api/v1/{path}", method=method, data=data)
        assert answer.ok, answer.text()
        return answer.json()

    def fits(self):
        return self.page.get_by_role("main").evaluate(
            "e => e.scrollWidth <= e.clientWidth && document.body.scrollWidth <= innerWidth"
        )

    def open(self, view):
        self.page.get_by_role("navigation").get_by_role("link", name=view).click()
        expect(self.page.get_by_role("main", name=view)).to_be_visible()

    def card(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def button(self, name, within=None):
        return (within or self.page).get_by_role("button", name=name, exact=True)

    def sign_in(self, name, password=PASSWORD):
        self.page.get_by_label("Name").fill(name)
        self.page.get_by_label("Password").fill(password)
        self.button("Sign in").click()

    def confirm(self, fields=None):
        """Fills in the open dialog and sends it. Returns the refusal, if there is one."""
        expect(self.dialog).to_be_visible()
        if self.dialog.get_by_label("Your name").count():
            self.dialog.get_by_label("Your name").fill(NAME)
        for label, value in (fields or {}).items():
            field = self.dialog.get_by_label(label)
            is_list = field.evaluate("field => field.tagName") == "SELECT"
            field.select_option(value) if is_list else field.fill(value)
        self.dialog.locator("[type=submit]").click()
        expect(self.page.locator("dialog:not(:has([role=alert]))")).to_have_count(0)
        if not self.dialog.count():
            return None
        refusal = self.dialog.get_by_role("alert").inner_text()
        self.button("Cancel", self.dialog).click()
        return refusal

    def order(self, name, fields=None, within=None):
        self.button(name, within).click()
        assert self.confirm(fields) is None

    def approve(self, name):
        """What was selected can be replaced before it is confirmed; a person then looks again."""
        self.refusals.add(409)
        eventually(lambda: self.button(name).click() or self.confirm() is None)

    def set_mode(self, mode):
        self.page.get_by_role("button", name="Mode:").click()
        assert self.confirm({"New mode": mode}) is None
        expect(self.button(f"Mode: {mode}")).to_be_visible()
