"""Lets the search work from the disk, where a browser refuses to start a worker from a file.

The theme would fetch a script for that from the network. In its place, the worker's text is written into one.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority

#: The theme adds its own script unless one has these words in its name.
SCRIPT = "assets/iframe-worker.js"
FROM_TEXT = """if (location.protocol === "file:") {
  const address = URL.createObjectURL(new Blob([TEXT], { type: "text/javascript" }));
  window.Worker = class extends Worker {
    constructor() { super(address); }
  };
}
"""


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [SCRIPT]


def on_post_build(config: MkDocsConfig) -> None:
    (worker,) = Path(config.site_dir).glob("assets/javascripts/workers/search.*.js")
    script = FROM_TEXT.replace("TEXT", json.dumps(worker.read_text(encoding="utf-8")))
    Path(config.site_dir, SCRIPT).write_text(script, encoding="utf-8")
