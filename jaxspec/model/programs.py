"""Keep the compiled programs within the memory maps that Linux allows a process.

JAX holds every program that it compiles, down to that of one `jnp.sum`, and each takes a few maps
for each kernel. When none is left XLA crashes. Nothing frees the small programs one by one.
"""

import gc
import threading
from pathlib import Path
from typing import Any

import jax

# Linux's default. A system that allows more has no more memory for that.
MOST_MAPS = 65_530
# The rest is room for the largest single call, a few thousand maps, and for the user's own.
SHARE_HELD = 0.6


class _Programs:
    def __init__(self) -> None:
        self.grew, self.unfreed, self.lock = True, 0, threading.Lock()
        jax.monitoring.register_event_duration_secs_listener(self._hear)

    def _hear(self, event: str, *_: Any, **__: Any) -> None:
        # Counting takes milliseconds, so it waits for a compilation. A load from disk is one too.
        self.grew |= event.endswith("backend_compile_duration")

    def make_room(self) -> None:
        """Drop JAX's compiled programs if they are many. Those that are needed compile again."""
        if not self.grew:
            return
        with self.lock:
            self.grew = False
            try:
                most = min(int(Path("/proc/sys/vm/max_map_count").read_text()), MOST_MAPS)
                if count_maps() - self.unfreed > SHARE_HELD * (most - self.unfreed):
                    jax.clear_caches()
                    gc.collect()
                    self.unfreed = count_maps()
            except OSError:  # Other systems have no such limit.
                pass


def count_maps() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


make_room = _Programs().make_room
