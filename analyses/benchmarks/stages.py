"""Run a command, and print as its last line where its time went: python stages.py fit ...

The main thread is looked at twenty times a second. Compilation counts under the step that needs it.
"""

import atexit
import json
import sys
import threading
import time
from collections import Counter
from traceback import walk_stack

STAGES = {
    "choose": "trial of other laws",
    "save": "report and files",
    "cross_validate": "held-out folds",
    "sample": "sampling",
    "searched": "search",
    "estimate_of": "reducing",
    "with_operators": "operators",
}
"""By the name of the outermost function."""
seconds = Counter[str]()


def watch(thread: int) -> None:
    while True:
        began = time.perf_counter()
        time.sleep(0.05)
        names = [frame.f_code.co_name for frame, _ in walk_stack(sys._current_frames()[thread])]
        stage = next((STAGES[name] for name in names[::-1] if name in STAGES), "the rest")
        seconds["imports" if "_find_and_load" in names else stage] += time.perf_counter() - began


if __name__ == "__main__":
    threading.Thread(target=watch, args=[threading.get_ident()], daemon=True).start()
    atexit.register(lambda: print(json.dumps(dict(seconds))))
    from bayes_reperr.cli import main

    main()
