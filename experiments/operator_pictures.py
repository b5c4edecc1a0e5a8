"""Run the examples of docs/operators.md, and draw their pictures.

python -m experiments.operator_pictures
"""

import re

import jaxconv as jc
from experiments.common import PICTURES, gallery

# For each example: its file, and the titles of the two results that it compares, by their names.
EXAMPLES = {
    "frames": {"best": "the best single frame", "together": "four frames"},
    "super-resolution": {"cubic": "cubic interpolation", "fine": "four frames"},
    "varying": {"middle": "the middle PSF", "varying": "the varying PSF"},
}

if __name__ == "__main__":
    page = (PICTURES.parent / "operators.md").read_text("utf-8")
    blocks, names = re.findall(r"^```python\n(.*?)^```", page, re.M | re.S), {}
    for block, (file, titles) in zip(blocks, EXAMPLES.items(), strict=False):
        exec(block, names)
        truth, b = names["truth"], names["b"]
        panels = [("observed", b[0] if b.ndim > truth.ndim else b)]
        for name, title in titles.items():
            panels.append((f"{title}, {jc.metrics.psnr(names[name], truth):.1f} dB", names[name]))
        print(file, [title for title, _ in panels])
        gallery(PICTURES / f"{file}.png", [[*panels, ("truth", truth)]], size=2.2)
