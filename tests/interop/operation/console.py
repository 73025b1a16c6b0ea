"""Uses the console of a lab core in headless Chromium, as an operator would.

    console.py URL TOKEN CSCFD [FOLDER FOR SCREENSHOTS]

The core must have the lab's subscribers, nobody registered, and its P-CSCF at 127.0.0.1:5060.
"""

import base64
import fcntl
import hashlib
import json
import os
import re
import select
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

BASE, TOKEN, CSCFD = sys.argv[1:4]
SCREENSHOTS = Path(sys.argv[4]) if len(sys.argv) > 4 else None
DOMAIN = "ims.mnc001.mcc001.3gppnetwork.org"
PATIENCE = 30
KEY = "00112233445566778899aabbccddeeff"
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>"
# What RFC 3261 §25.1 allows in a Call-ID, and in a URI.
MARKUP_WORD = "<img/src/onerror><b>bold</b>"
MARKUP_ESCAPED = "%3Cimg%20src%3Dx%20onerror%3Dalert(3)%3E'&lt"
KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27, "ArrowDown": 40, "/": 191}
FLAGS = """--headless --no-sandbox --remote-debugging-pipe --disable-gpu --disable-dev-shm-usage
    --no-first-run --no-proxy-server --disable-background-networking --disable-component-update
    --disable-sync --disable-extensions --disable-breakpad --password-store=basic --hide-scrollbars"""


class Browser:
    """One tab, driven by the DevTools protocol. It keeps each event that the tab sends."""

    def __init__(self, stack: ExitStack, profile: Path) -> None:
        (commands, self.commands), (self.answers, answers) = os.pipe(), os.pipe()

        def lay_pipes() -> None:
            # Chromium reads descriptor 3 and writes 4, either of which a pipe may have now.
            ends = [fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, 10) for end in (commands, answers)]
            os.dup2(ends[0], 3)
            os.dup2(ends[1], 4)

        process = subprocess.Popen(
            ["chromium", *FLAGS.split(), f"--user-data-dir={profile}", "about:blank"],
            preexec_fn=lay_pipes,
            close_fds=False,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        os.close(commands)
        os.close(answers)
        # It ends when its pipe does.
        stack.callback(process.wait, PATIENCE)
        stack.callback(os.close, self.commands)

        self.unread, self.last_id = b"", 0
        self.events: list[dict[str, Any]] = []
        self.session: dict[str, str] = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)
        self.display(1280, "light")

    def call(self, method: str, **params: Any) -> Any:
        self.last_id += 1
        command = {"id": self.last_id, "method": method, "params": params, **self.session}
        os.write(self.commands, json.dumps(command).encode() + b"\0")
        while (message := self.receive()).get("id") != self.last_id:
            assert message["method"] != "Page.javascriptDialogOpening", "a phone's script has run"
            self.events.append(message)
        assert "error" not in message, (method, message)
        return message["result"]

    def receive(self) -> Any:
        while b"\0" not in self.unread:
            assert select.select([self.answers], [], [], PATIENCE)[0], "Chromium is silent"
            chunk = os.read(self.answers, 1 << 20)
            assert chunk, "Chromium has ended"
            self.unread += chunk
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)

    def seen(self, method: str) -> list[Any]:
        self.value("0")
        return [event["params"] for event in self.events if event["method"] == method]

    def value(self, expression: str) -> Any:
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, (expression, answer)
        return answer["result"].get("value")

    def texts(self, selector: str) -> list[str]:
        """What a reader sees of each element that is shown."""
        shown = f"[...document.querySelectorAll({selector!r})].filter(e => e.checkVisibility())"
        return list(self.value(f"{shown}.map(e => e.innerText ?? '')"))

    def until(self, holds: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while not holds():
            assert time.monotonic() < deadline, f"never: {what}\n{self.texts('body')[0]}"
            time.sleep(0.05)

    def shows(self, selector: str, words: str = "") -> None:
        self.until(
            lambda: any(words in text for text in self.texts(selector)), f"{words} in {selector}"
        )

    def counts(self, selector: str, count: int) -> None:
        self.until(lambda: len(self.texts(selector)) == count, f"{count} of {selector}")

    def focus(self, selector: str, words: str = "") -> None:
        self.shows(selector, words)
        found = f"[...document.querySelectorAll({selector!r})].find(e => e.innerText.includes({words!r}))"
        self.value(f"{found}.focus()")

    def has_focus(self, selector: str) -> bool:
        return bool(self.value(f"document.activeElement.matches({selector!r})"))

    def press(self, *keys: str) -> None:
        for key in keys:
            text = {"Enter": "\r", "/": "/"}.get(key, "")
            event = {"key": key, "windowsVirtualKeyCode": KEY_CODES[key]}
            self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
            self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def type(self, text: str) -> None:
        self.call("Input.insertText", text=text)

    def fill(self, selector: str, text: str) -> None:
        self.focus(selector)
        self.value("document.activeElement.select()")
        self.type(text)

    def activate(self, selector: str, words: str = "") -> None:
        self.focus(selector, words)
        self.press("Enter")

    def choose(self, path: Path) -> None:
        found = self.call("Runtime.evaluate", expression="document.querySelector('[type=file]')")
        self.call("DOM.setFileInputFiles", files=[str(path)], objectId=found["result"]["objectId"])

    def display(self, width: int, scheme: str) -> None:
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        features = {"prefers-color-scheme": scheme, "prefers-reduced-motion": "reduce"}
        self.call(
            "Emulation.setEmulatedMedia",
            features=[{"name": n, "value": v} for n, v in features.items()],
        )

    def inspect(self, name: str) -> None:
        """Checks what must hold of every page, at each size."""
        assert self.value("document.querySelectorAll('img, body script').length") == 0, name
        unlabelled = "[...document.querySelectorAll('input, select')].filter(e => !e.labels.length && !e.ariaLabel)"
        assert self.value(f"{unlabelled}.length") == 0, name
        for width, scheme in ((360, "light"), (1280, "dark"), (1280, "light")):
            self.display(width, scheme)
            overflow = self.value(
                "document.documentElement.scrollWidth - document.documentElement.clientWidth"
            )
            assert overflow == 0, f"{name} is {overflow} px too wide at {width} px"
            if SCREENSHOTS:
                picture = self.call("Page.captureScreenshot", captureBeyondViewport=True)["data"]
                (SCREENSHOTS / f"{name}-{width}-{scheme}.png").write_bytes(
                    base64.b64decode(picture)
                )


def phone(line: str, succeeds: bool = True) -> None:
    ended = subprocess.run([CSCFD, "ue", *line.split()], capture_output=True, timeout=PATIENCE)
    assert (ended.returncode == 0) == succeeds, ended


def register_with_markup(user: str, password: str) -> str:
    """Registers with markup wherever SIP has room for it, and returns the final status."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(PATIENCE)
        udp.connect(("127.0.0.1", 5060))
        port = udp.getsockname()[1]

        def register(cseq: int, *more: str) -> str:
            lines = [
                f"REGISTER sip:{DOMAIN} SIP/2.0",
                f"Via: SIP/2.0/UDP 127.0.0.1:{port};branch=z9hG4bK{port}.{cseq};rport",
                "Max-Forwards: 70",
                f'From: "{MARKUP}" <sip:{user}@{DOMAIN}>;tag=1',
                f"To: <sip:{user}@{DOMAIN}>",
                f"Call-ID: {MARKUP_WORD}{port}",
                f"CSeq: {cseq} REGISTER",
                f'Contact: <sip:{user}@127.0.0.1:{port};x={MARKUP_ESCAPED}>;y="{MARKUP}";expires=600',
                f"User-Agent: {MARKUP}",
                *more,
                "Content-Length: 0\r\n\r\n",
            ]
            udp.send("\r\n".join(lines).encode())
            return udp.recv(65535).decode()

        def md5(text: str) -> str:
            return hashlib.md5(text.encode()).hexdigest()

        name = f"{user if password else MARKUP_WORD}@{DOMAIN}"
        credentials = (
            f'Authorization: Digest username="{name}", realm="{DOMAIN}", uri="sip:{DOMAIN}"'
        )
        answer = register(1) if password else register(1, f'{credentials}, nonce="", response=""')
        if challenge := re.search(r'nonce="([^"]+)"', answer):
            secret, request = md5(f"{name}:{DOMAIN}:{password}"), md5(f"REGISTER:sip:{DOMAIN}")
            response = md5(f"{secret}:{challenge[1]}:00000001:c:auth:{request}")
            proof = (
                f'nonce="{challenge[1]}", qop=auth, nc=00000001, cnonce="c", response="{response}"'
            )
            answer = register(2, f"{credentials}, {proof}")
        return answer.split()[1]


def open_page(tab: Browser, name: str) -> None:
    tab.activate("nav a", name)
    tab.shows("#page h1", name)


def open_user(tab: Browser, identity: str) -> None:
    tab.press("/")
    tab.type(identity)
    tab.press("Enter")
    tab.shows("#page h1", identity)
    tab.shows("[aria-label=Ladder] [role=status]", "Live")


def confirm(tab: Browser, verb: str, outcome: str) -> None:
    tab.activate("tbody button", verb)
    tab.shows("dialog", verb)
    tab.press("Tab", "Enter")
    tab.shows("#toast", outcome)


def only_the_right_token_signs_in(tab: Browser) -> None:
    tab.call("Page.navigate", url=BASE)
    tab.shows("#sign-in", "admin.token")
    tab.type("wrong")
    tab.press("Enter")
    tab.shows("#refusal", "does not take this token")
    assert not tab.texts("nav") and tab.value("sessionStorage.length") == 0
    tab.inspect("sign-in")
    tab.type(TOKEN)
    tab.press("Tab", "Enter")
    tab.shows("#health", "Ready")
    assert tab.value("localStorage.length") == 0 and tab.value("location.href") == BASE


def the_overview_follows_the_node(tab: Browser) -> None:
    tab.shows("[aria-label=Roles] li", "127.0.0.1:5060")
    tab.focus(".tiles a", "Registrations\n0")
    phone("register --user bob --password bob --keep --no-subscribe")
    phone("register --user alice --password wrong", succeeds=False)
    tab.shows(".tiles a", "Registrations\n1")
    height = "document.querySelector('[aria-label=REGISTER] .good .area').getBBox().height"
    tab.until(lambda: tab.value(height) > 0, "the chart rises")
    tab.shows("[aria-label='Commonest refusals']", "the password may differ")
    tab.shows("[aria-label='Latest failures']", "Registration failed")
    assert tab.has_focus(".tiles a"), "a refresh has taken the focus"
    tab.inspect("overview")


def a_failure_leads_to_its_cause_and_a_live_ladder(tab: Browser) -> None:
    tab.activate("[aria-label='Latest failures'] a", "alice")
    tab.shows(".title", "Not registered")
    tab.shows(".cause", "the password may differ")
    tab.shows(".advice", "Check the phone's password")
    tab.shows("[aria-label=Ladder] [role=status]", "Live")
    phone("register --user alice --password wrong", succeeds=False)
    tab.counts(".ladder li", 12)
    assert tab.texts(".heads b") == ["UE", "P-CSCF", "I-CSCF", "S-CSCF"]
    assert len(tab.texts(".ladder .inside")) == 8
    tab.shows(".ladder li:last-child", "403 Forbidden")
    tab.focus(".ladder summary")
    tab.press("ArrowDown", "Enter")
    tab.shows(".ladder li:nth-child(2) pre", f"REGISTER sip:{DOMAIN} SIP/2.0")
    tab.inspect("user")


def leaving_a_user_ends_the_trace(tab: Browser) -> None:
    # A node allows 8 at once.
    for number in range(10):
        open_user(tab, f"nobody{number}")


def text_from_phones_stays_text(tab: Browser) -> None:
    open_user(tab, "alice")
    assert register_with_markup("alice", "alice") == "200"
    tab.activate(".ladder summary")
    for header in (f"User-Agent: {MARKUP}", f';y="{MARKUP}"', f"Call-ID: {MARKUP_WORD}"):
        tab.shows(".ladder pre", header)
    tab.shows(".facts", MARKUP_WORD)
    tab.inspect("markup-user")

    assert register_with_markup(MARKUP_ESCAPED, "") == "403"
    open_page(tab, "Overview")
    tab.shows(".attempts li", "<img")
    tab.inspect("markup-overview")
    open_user(tab, MARKUP)
    tab.inspect("markup-title")


def registrations_are_searched_and_ended(tab: Browser) -> None:
    open_page(tab, "Registrations")
    tab.counts("tbody tr", 2)
    tab.shows("[data-column=Contact]", MARKUP_ESCAPED)
    tab.inspect("registrations")
    tab.fill("#page [type=search]", "BOB")
    tab.counts("tbody tr", 1)
    tab.activate("tbody button", "De-register")
    tab.shows("dialog", "De-register bob?")
    tab.inspect("confirmation")
    tab.press("Escape")
    assert tab.has_focus("tbody button")

    open_user(tab, "15550102")
    tab.shows(".title", "Registered")
    confirm(tab, "Re-authenticate", "bob is asked to authenticate again")
    confirm(tab, "De-register", "bob is de-registered")
    tab.shows(".title", "Not registered")


def a_call_is_found_and_released(tab: Browser, stack: ExitStack) -> None:
    open_user(tab, "bob")
    line = "ue call --user bob --password bob --to echo --duration 600".split()
    caller = subprocess.Popen([CSCFD, *line], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    stack.callback(caller.wait)
    stack.callback(caller.kill)
    tab.shows(".ladder summary", "ACK")
    open_page(tab, "Calls")
    tab.shows("tbody tr", "Answered")
    tab.inspect("calls")
    tab.fill("#page [type=search]", "carol")
    tab.shows(".empty", "Nothing matches")
    tab.fill("#page [type=search]", "echo")
    confirm(tab, "Release", "The call is released")
    caller.wait(PATIENCE)


def subscribers_are_added_and_removed(tab: Browser) -> None:
    open_page(tab, "Subscribers")
    tab.counts("tbody tr", 4)
    for name, text in {"imsi": "001010000000777", "k": KEY, "opc": KEY}.items():
        tab.fill(f"[name={name}]", text)
    tab.press("Enter")
    tab.shows("tbody tr", "001010000000777")

    tab.focus("#page select")
    tab.press("ArrowDown", "ArrowDown", "Tab")
    tab.type("carol")
    tab.press("Tab")
    tab.type("carols-secret")
    tab.press("Enter")
    tab.shows(".outcome", "Added carol")
    assert tab.value("[...document.querySelectorAll('[type=password]')].every(e => !e.value)")
    phone("register --user carol --password carols-secret")

    tab.fill("#page [type=search]", "carol")
    tab.counts("tbody tr", 1)
    confirm(tab, "Remove", "carol is removed")
    tab.shows(".empty", "Nothing matches")


def files_are_imported_whole_or_not_at_all(tab: Browser, folder: Path) -> None:
    rows = [f"0010100000009{number:02},{KEY},{KEY},1234" for number in range(60)]
    good, bad = folder / "good.csv", folder / "bad.csv"
    good.write_text("\n".join(["imsi,k,opc,pin1", *rows]), encoding="utf-16")
    bad.write_text("\n".join(["imsi,k,opc,pin1", rows[0], f"001010000000998,short,{KEY},1"]))

    tab.fill("#page [type=search]", "00101")
    tab.choose(bad)
    tab.activate("form button", "Import")
    tab.shows(".lines.bad", "Line 3")
    tab.counts("tbody tr", 3)
    tab.inspect("subscribers")

    tab.choose(good)
    tab.fill("[name=first_msisdn]", "15550900")
    tab.activate("form button", "Dry run")
    tab.shows(".outcome", "would add 60 and replace 0")
    tab.shows(".lines.wary", "pin1")
    tab.activate("form button", "Import")
    tab.shows(".outcome", "Added 60 and replaced 0")
    tab.counts("tbody tr", 50)
    tab.activate(".pager button", "Next")
    tab.counts("tbody tr", 13)
    tab.shows("tbody tr:last-child", "tel:+15550959")
    tab.activate(".pager button", "Previous")
    tab.counts("tbody tr", 50)


def nothing_has_gone_wrong_or_elsewhere(tab: Browser) -> None:
    for sent in tab.seen("Network.requestWillBeSent"):
        assert sent["request"]["url"].startswith((BASE, "data:")), sent["request"]["url"]
    assert not tab.seen("Runtime.exceptionThrown"), tab.seen("Runtime.exceptionThrown")
    assert not tab.seen("Runtime.consoleAPICalled"), tab.seen("Runtime.consoleAPICalled")
    # Chromium logs each refusal: here, those of the wrong token and of the bad file.
    entries = [logged["entry"] for logged in tab.seen("Log.entryAdded")]
    errors = [entry for entry in entries if entry["level"] in ("warning", "error")]
    assert [re.findall(r"status of (\d+)", own["text"]) for own in errors] == [
        ["401"],
        ["400"],
    ], errors

    page = next(own for own in tab.seen("Network.responseReceived") if own["type"] == "Document")
    headers = {name.lower(): value for name, value in page["response"]["headers"].items()}
    policy = headers["content-security-policy"]
    assert (
        "default-src 'none'" in policy
        and "frame-ancestors 'none'" in policy
        and "unsafe" not in policy
    )
    assert headers["x-content-type-options"] == "nosniff"


def an_outage_is_shown_and_outlived(tab: Browser) -> None:
    for offline, health in ((True, "Unreachable"), (False, "Ready")):
        unlimited = {"latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
        tab.call("Network.emulateNetworkConditions", offline=offline, **unlimited)
        tab.shows("#health", health)


def a_session_outlives_a_reload_but_not_a_refusal_or_signing_out(tab: Browser) -> None:
    tab.value("window.isOld = true")
    tab.call("Page.reload")
    tab.until(lambda: not tab.value("window.isOld"), "the page is loaded again")
    tab.counts("tbody tr", 50)
    tab.value("sessionStorage.setItem(sessionStorage.key(0), 'revoked')")
    tab.activate("nav a", "Calls")
    tab.shows("#refusal", "does not take this token")
    tab.type(TOKEN)
    tab.press("Enter")
    tab.activate("#sign-out")
    tab.shows("#sign-in")
    assert tab.value("sessionStorage.length") == 0


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        tab = Browser(stack, folder / "profile")
        only_the_right_token_signs_in(tab)
        the_overview_follows_the_node(tab)
        a_failure_leads_to_its_cause_and_a_live_ladder(tab)
        leaving_a_user_ends_the_trace(tab)
        text_from_phones_stays_text(tab)
        registrations_are_searched_and_ended(tab)
        a_call_is_found_and_released(tab, stack)
        subscribers_are_added_and_removed(tab)
        files_are_imported_whole_or_not_at_all(tab, folder)
        nothing_has_gone_wrong_or_elsewhere(tab)
        an_outage_is_shown_and_outlived(tab)
        a_session_outlives_a_reload_but_not_a_refusal_or_signing_out(tab)
        assert not tab.seen("Runtime.exceptionThrown"), tab.seen("Runtime.exceptionThrown")


if __name__ == "__main__":
    main()
