"""Run models in worker processes, since only killing one stops a compiled loop for sure."""

import multiprocessing
import time
import traceback
from collections import deque
from dataclasses import dataclass, field
from multiprocessing.connection import wait

from validation.audit import families, judge, warmup
from validation.audit.judge import Finding, Outcome

# For what is not the model's own work: compiling on a cold cache, and the oracle.
PREPARATION_LIMIT = 600


@dataclass
class Record:
    family: str
    index: int
    call: str = ""
    findings: list = field(default_factory=list)
    oracle_seconds: float = 0.0
    seconds: float = 0.0

    @property
    def worst(self):
        return max(self.findings, key=lambda finding: finding.outcome)

    @property
    def certified(self):
        return all(finding.certified for finding in self.findings)


def run(tasks, seed, jobs, limit):
    """Yield a `Record` for each (family, index), as it finishes."""
    waiting = deque(tasks)
    workers = [_Worker(seed, limit) for _ in range(min(jobs, len(waiting)))]
    try:
        while waiting or any(worker.record for worker in workers):
            for worker in workers:
                if waiting and worker.idle:
                    worker.begin(*waiting.popleft())
            busy = [worker for worker in workers if not worker.idle]
            patience = min(worker.deadline for worker in busy) - time.monotonic()
            wait([worker.pipe for worker in busy], max(patience, 0))
            yield from filter(None, [worker.advance() for worker in busy])
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    def __init__(self, seed, limit):
        self.seed, self.limit, self.record = seed, limit, None
        self._start()

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, self.seed), daemon=True)
        self.process.start()
        theirs.close()
        self._allow(PREPARATION_LIMIT)

    def _allow(self, seconds):
        self.idle, self.since = False, time.monotonic()
        self.deadline = self.since + seconds

    def stop(self):
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def begin(self, family, index):
        self.record = Record(family, index)
        self.pipe.send((family, index))
        self._allow(PREPARATION_LIMIT)

    def advance(self):
        """Take in what the worker has sent, and return its record if that is complete."""
        try:
            while self.pipe.poll():
                kind, content = self.pipe.recv()
                if kind == "posed":
                    self.record.call, self.record.oracle_seconds = content
                    self._allow(self.limit)
                elif kind == "found":
                    self.record.findings.append(content)
                else:
                    return self._finish()
        except (EOFError, ConnectionError):
            self.process.join(1)
            return self._abandon(Outcome.CRASH, f"the process ended: {self.process.exitcode}")
        if time.monotonic() > self.deadline:
            return self._abandon(Outcome.HANG, f"stopped after {self.deadline - self.since:.0f} s")
        return None

    def _finish(self):
        record, self.record, self.idle = self.record, None, True
        if record:
            record.seconds = time.monotonic() - self.since
        return record

    def _abandon(self, outcome, detail):
        if not self.record:
            raise RuntimeError(f"the warm-up failed: {detail}")
        self.record.findings.append(Finding(outcome, detail))
        record = self._finish()
        self.stop()
        self._start()
        return record


def _serve(pipe, seed):
    warmup.compile_kernels()
    while True:
        pipe.send(("idle", None))
        family, index = pipe.recv()
        began = time.monotonic()
        try:
            case = families.build(seed, family, index)
            pipe.send(("posed", (judge.describe(case), time.monotonic() - began)))
        except Exception:
            detail = f"the case could not be posed:\n{traceback.format_exc()}"
            pipe.send(("found", Finding(Outcome.CRASH, detail)))
            continue
        for finding in judge.findings(case):
            pipe.send(("found", finding))
