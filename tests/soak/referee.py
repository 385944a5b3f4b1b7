"""Judges what clients saw and asked against what passed on the simulated wire."""

import threading
import time
from collections import Counter, defaultdict

# On top of stale_ms or confirm_ms, for the way from the client to the gateway on a busy machine.
SLACK_SECONDS = 0.5


class Referee:
    def __init__(self, lines, stale_seconds, confirm_seconds):
        self.counts = Counter()
        self._line_of = {name: line for line in lines for name in line.devices}
        self._stale, self._confirm = stale_seconds, confirm_seconds
        self._asked = defaultdict(list)
        self._judged_until = defaultdict(float)
        self._lock = threading.Lock()

    @property
    def is_clean(self):
        return not any(self.counts[key] for key in ("wrong values", "unasked starts", "lost stops"))

    def saw_good(self, name, raw_values, asked_at):
        """Each must be in a reply that the device sent no more than stale_ms before."""
        line = self._line_of[name]
        fields = [field.name for field in line[name].model.fields]
        self._count("values checked")
        for reply in reversed(list(line.record.sent)):
            if reply.end < asked_at - self._stale - SLACK_SECONDS:
                break
            if reply.device == name:
                sent = dict(zip(fields, reply.frame[:-5].decode().split(",")[2:], strict=False))
                if all(sent.get(key, "").lstrip("0") == _text(v) for key, v in raw_values.items()):
                    return
        self._fault("wrong values", f"{name} served {raw_values}")

    def asks_run(self, name):
        with self._lock:
            self._asked[name].append(time.monotonic())

    def judge_starts(self):
        for name, line in self._line_of.items():
            for run in self._sent(line, name, "RUN", self._judged_until[name]):
                self._judged_until[name] = run.end
                oldest = run.start - self._confirm - SLACK_SECONDS
                with self._lock:
                    asked = self._asked[name] = [at for at in self._asked[name] if at >= oldest]
                    is_asked = bool(asked) and asked[0] <= run.end and asked.pop(0)
                self._count("runs sent") if is_asked else self._fault("unasked starts", name)

    def stop_was_sent(self, name, since):
        return bool(self._sent(self._line_of[name], name, "STP", since))

    def stop_ended(self, name, since, reported_failed):
        if self.stop_was_sent(name, since):
            self._count("stops sent")
        elif reported_failed:
            self._count("stops reported failed")
        else:
            self._fault("lost stops", name)

    def _sent(self, line, name, command, since):
        return [
            each
            for each in list(line.record.commands)
            if (each.address, each.command) == (line[name].address, command) and each.end > since
        ]

    def _count(self, key):
        with self._lock:
            self.counts[key] += 1

    def _fault(self, key, detail):
        self._count(key)
        print(f"{time.strftime('%X')} {key}: {detail}", flush=True)


def _text(value):
    return str(int(value)).lstrip("0")
