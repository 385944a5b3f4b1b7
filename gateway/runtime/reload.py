"""Reads the files again and applies them to a running gateway, or leaves it as it is."""

import asyncio
import logging
from dataclasses import fields, replace
from typing import Any, NamedTuple

from gateway.bridge.events import EventKind
from gateway.config.load import load_site
from gateway.config.problems import ConfigError
from gateway.config.site import Site
from gateway.runtime.gateway import Gateway

log = logging.getLogger(__name__)

# What a front can change while it serves. Its other keys need a restart.
_LIVE_KEYS = {
    "modbus": ("allow_write", "allow_read", "on_stale", "max_connections"),
    "opcua": ("anonymous",),
    "web": (),
}


class ReloadReport(NamedTuple):
    applied: bool
    lines: list[str]  # what changed, or what is wrong
    needs_restart: list[str]


class Reloader:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._one_at_a_time = asyncio.Lock()

    async def reload(self) -> ReloadReport:
        async with self._one_at_a_time:
            report = await self._apply()
        for line in report.lines:
            log.log(logging.INFO if report.applied else logging.ERROR, "reload: %s", line)
        for key in report.needs_restart:
            log.warning("reload: %s needs a restart, and stays as it was until then", key)
        if not report.applied:
            log.error("reload: refused, and nothing has changed")
        summary = "; ".join(report.lines) if report.applied else "refused: nothing changed"
        self._gateway.record(EventKind.RELOAD, summary)
        return report

    async def _apply(self) -> ReloadReport:
        running = self._gateway.site
        try:
            loaded = await asyncio.to_thread(load_site, running.path)
        except ConfigError as error:
            return ReloadReport(False, str(error).splitlines(), [])
        for warning in loaded.warnings:
            log.warning("%s", warning)
        if running.modbus and not loaded.site.modbus:
            # Without that table nothing has checked the units that we would go on serving.
            return ReloadReport(False, ["removing [modbus] needs a restart"], [])
        site, needs_restart = without_restart_changes(running, loaded.site)
        changes = await asyncio.to_thread(describe_changes, running, site)
        await self._gateway.reconfigure(site)
        return ReloadReport(True, changes or ["nothing has changed"], needs_restart)


def without_restart_changes(running: Site, wanted: Site) -> tuple[Site, list[str]]:
    """`wanted`, with all that needs a restart left as it is running, and the names of that."""
    names = ["state_dir"] if wanted.state_dir != running.state_dir else []
    kept: dict[str, Any] = {"state_dir": running.state_dir}
    for front, live_keys in _LIVE_KEYS.items():
        old, new = getattr(running, front), getattr(wanted, front)
        if old and new:
            names += [f"[{front}] {key}" for key in _differing(old, new) if key not in live_keys]
            kept[front] = replace(old, **{key: getattr(new, key) for key in live_keys})
        elif old or new:
            names.append(f"{'adding' if new else 'removing'} [{front}]")
            kept[front] = old
    return replace(wanted, **kept), names


def describe_changes(old: Site, new: Site) -> list[str]:
    changes = [
        f"changed [{front}] {', '.join(keys)}"
        for front in _LIVE_KEYS
        if getattr(old, front) and (keys := _differing(getattr(old, front), getattr(new, front)))
    ]
    for kind, attribute in (("line", "lines"), ("device", "devices")):
        before = {each.name: each for each in getattr(old, attribute)}
        after = {each.name: each for each in getattr(new, attribute)}
        changes += [f"removed {kind} {name}" for name in before if name not in after]
        for name, each in after.items():
            if name not in before:
                changes.append(f"added {kind} {name}")
            elif keys := _differing(before[name], each):
                changes.append(f"changed {kind} {name}: {', '.join(keys)}")
    return changes


def _differing(old: Any, new: Any) -> list[str]:
    keys = [field.name for field in fields(old) if field.name != "devices"]
    return [key for key in keys if getattr(old, key) != getattr(new, key)]
