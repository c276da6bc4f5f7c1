"""Run as a script: when standard input closes, kills this process group and removes the given directory.

Only the process that started the brokers holds the other end, so this works however that process ends. The kernel's
parent-death signal would not do: it fires when the starting *thread* ends, and it removes no files.
"""

import os
import shutil
import signal
import sys
import time

if __name__ == "__main__":
    sys.stdin.buffer.read()
    group = os.getpid()
    if os.fork() == 0:
        os.setsid()
        os.killpg(group, signal.SIGKILL)
        for _ in range(5):  # A dying broker may still add a file.
            shutil.rmtree(sys.argv[1], ignore_errors=True)
            time.sleep(0.2)
    else:
        os.wait()
