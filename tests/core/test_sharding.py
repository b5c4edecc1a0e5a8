import subprocess
import sys
from pathlib import Path


def test_solvers_on_default_meshes_and_in_shard_map_gather_nothing():
    script = Path(__file__).with_name("on_meshes.py")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
