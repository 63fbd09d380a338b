import subprocess
import sys

LATE_THREAD = """
import threading, torch, torch_robust as tr
torch.set_num_threads(2)
x = torch.randn(2000, 1001)
def late():
    threading.main_thread().join()
    print(torch.equal(tr.median(x, 1), x.median(1).values), tr.mean(x.flatten()).abs() < 0.01)
threading.Thread(target=late).start()
"""


def test_median_and_a_long_mean_in_a_thread_that_outlives_the_main_one():
    done = subprocess.run([sys.executable, "-c", LATE_THREAD], capture_output=True, text=True)
    assert done.stdout == "True tensor(True)\n", done.stderr
