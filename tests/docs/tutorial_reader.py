"""Follows docs/tutorial.md as its reader would. The page keeps to these conventions:

- An `sh` block is pasted into bash. One that starts `waterops plant` or `waterops serve` keeps
  running until the text says **Ctrl-C**.
- A `text` block is output of the last `sh` block, and must match line for line.
- If its lines begin with a time, they are instead lines of the service's log, to come in any order.
  Such a line may be cut short with `...`, and the parts that match `VARYING` may differ.
"""

import contextlib
import os
import re
import signal
import subprocess
import time

from tests.support.basics import ROOT

PAGE = ROOT / "docs" / "tutorial.md"
PATIENCE_S = 120
TIME = r"\d\d:\d\d:\d\d"
# What depends on the time of day, on the sensors' noise or on the speed of the machine.
VARYING = (
    TIME,
    r"\d{4}-\d\d-\d\d \d\d:\d\d",
    r"speed [01], for plan \d+",
    r"(?:plan|command) \d+",
    r"[^:\n]*a hold[^:\n]*",  # a plan may have other reasons too, such as the top of the hour
    r"cost [\d.]+, .*",
    r"read [\d.]+",
    r"[\d.]+ kg",
    r"Proposal (?:2: 1 operation; .*|1 is still about the best)",
    r"proposal [12]",
    r"Proposal 1: \d+ operations?",
    r"(?:(?:depot|bridge) \(\d+%\), ){2}\w+ \(\d+%\); [23] nodes",  # after the clean sample
    r"(?:\w+ \(\d+%\), ){2}\w+ \(\d+%\); \d+ nodes",
)


def steps(page):
    """Pairs of `sh`, `text` or `stop` and the block's content, in the order of the page."""
    for found in re.finditer(r"(?ms)^```(\w*)\n(.*?)^```$|\*\*Ctrl-C\*\*", page):
        kind = "stop" if found[1] is None else found[1]
        assert kind in ("sh", "text", "stop", ""), f"a {kind} block would go untested"
        if kind:
            yield kind, found[2]


def log_pattern(line):
    text = line.removesuffix(" ...")
    pattern = ""
    for k, part in enumerate(re.split(f"({'|'.join(VARYING)})", text)):
        is_varying = k % 2
        pattern += (
            next(v for v in VARYING if re.fullmatch(v, part)) if is_varying else re.escape(part)
        )
    return re.compile(f"(?m)^{pattern}{'$' if text == line else ''}")


class Terminal:
    """One block in bash. Its output goes to a file, so that it can be read while the block runs."""

    def __init__(self, script, folder, environment, transcript):
        self.script, self._transcript = script, transcript
        with transcript.open("wb") as output:
            self.process = subprocess.Popen(
                ["bash", "-e", "-c", script],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._transcript.read_text(encoding="utf-8", errors="replace")

    def wait_for(self, pattern, since=0):
        deadline = time.monotonic() + PATIENCE_S
        while not pattern.search(self.output[since:]):
            is_hopeless = self.process.poll() is not None or time.monotonic() > deadline
            assert not is_hopeless, f"{self.script}never printed {pattern.pattern}\n{self.output}"
            time.sleep(0.1)

    def finish(self):
        status = self.process.wait(PATIENCE_S)
        assert status == 0 and "Traceback" not in self.output, f"{self.script}\n{self.output}"

    def signal(self, number):
        """To the whole process group, as a terminal sends Ctrl-C."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)


class Reader:
    """Works in `folder`. `ports` maps each port of the page to the one to use instead."""

    def __init__(self, folder, transcripts, environment, ports):
        self._folder, self._transcripts = folder, transcripts
        self._environment, self._ports = environment, ports
        self._terminals, self._servers, self._functions = [], {}, ""
        self._log_read = 0
        """How long the service's log was when the last block was pasted."""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for terminal in self._terminals:
            if terminal.process.poll() is None:
                terminal.signal(signal.SIGKILL)
                terminal.process.wait()

    def follow(self, kind, content):
        if kind == "sh":
            self._paste(self._with_ports(content))
        elif kind == "text":
            self._expect(self._with_ports(content).splitlines())
        else:
            self._stop()

    def _with_ports(self, text):
        port = r"(?:(?<=127\.0\.0\.1:)|(?<=--port ))\d+"
        return re.sub(port, lambda found: str(self._ports.get(int(found[0]), found[0])), text)

    def _paste(self, script):
        if re.match(r"\w+\(\) \{", script):
            self._functions += script
            return
        self._log_read = len(self._servers["serve"].output) if "serve" in self._servers else 0
        server = re.match(r"waterops (plant|serve) ", script)
        terminal = Terminal(
            f"exec {script}" if server else self._functions + script,
            self._folder,
            self._environment,
            self._transcripts / f"{len(self._terminals)}.txt",
        )
        self._terminals.append(terminal)
        if server:
            self._servers[server[1]] = terminal
            return
        terminal.finish()
        for site in self._folder.glob("*.toml"):  # `init` writes the connectors' ports
            site.write_text(self._with_ports(site.read_text(encoding="utf-8")), encoding="utf-8")

    def _expect(self, lines):
        last = self._terminals[-1]
        if re.match(TIME, lines[0]):
            for line in lines:
                self._servers["serve"].wait_for(log_pattern(line), self._log_read)
        elif last in self._servers.values():
            last.wait_for(re.compile(re.escape("\n".join(lines))))
        else:
            assert last.output.splitlines() == lines, last.script

    def _stop(self):
        for name in ("serve", "plant"):
            server = self._servers.pop(name)
            server.signal(signal.SIGINT)
            server.finish()
