"""Redraws the figure of the README and the tutorial.

Run as `python -m tests.generate.make_images`.
"""

from tests.test_docs import ROOT, blocks

if __name__ == "__main__":
    names = {}
    exec("\n".join(blocks(ROOT / "docs/tutorial.md", "python")), names)
    names["ax"].figure.savefig(
        ROOT / "docs/images/survival.png", dpi=100, metadata={"Software": None}
    )
