"""Our files without their records: an earlier release's, or copied without `.csi-jax/`.

They are known by how they begin.
"""

import re
from pathlib import Path

PREDICTIONS = "predictions"  # the kind of what `predict` writes
_MOST_BYTES = 1 << 26
_PREDICTIONS = rb"index,x,y(,z)?,radius90(,familiar)?(,time|,device|,file|,group|,track)*\n"
_OF_A_RUN = {
    "config.json": rb'{\n  "format": \d+,\n.*"versions": {\n    "csi-jax"',
    "seconds.json": rb'{\n  "training": [-+.e\d]+\n}\n$',
    "metrics.json": rb'{\n.*"(median_distance_to_training|without_labels|misled)": ',
    "history*.csv": rb"epoch,loss\n",
    "held_out*.csv": rb"step,epoch,mean_error,readout\n",
    "predictions.csv": rb"index,x,y(,z)?,radius90,true_x,",
    "spots.csv": rb"x,y(,z)?,samples,mean_error,radius90,coverage90\n",
    "stress.csv": rb"change,mean_error,cmd_error,",
    "table.csv": rb"split,method,runs,mean_error,mean_error_deviation,",
    "table.md": rb"\| split \| method \| runs \| mean \| 50% \|",
    "table.tex": rb"% Errors are in metres: the mean ",
    "report.html": rb"<!doctype html>.{,400}<title>csi-jax: ",
    "figures/*.png": rb"\x89PNG.{,60}Matplotlib.{,80}pHYs\0\0\x17\x12",  # at 150 dots an inch
    "figures/*.pdf": rb"%PDF(?!.*/CreationDate).*/Creator \(Matplotlib",
}


def is_of_run(file: Path) -> bool:
    """Whether it is like the file of this name in a work directory."""
    starts = (start for name, start in _OF_A_RUN.items() if file.absolute().match(name))
    return any(_begins(file, start) for start in starts)


def kind_of(file: Path) -> str | None:
    """Of a file outside a work directory, where only predictions are unmistakable."""
    return PREDICTIONS if _begins(file, _PREDICTIONS) else None


def _begins(file: Path, start: bytes) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        content = stream.read(_MOST_BYTES)
    return re.match(start.replace(rb"\n", rb"\r?\n"), content, re.DOTALL) is not None
