"""What operators watch. No label holds anything that a caller chose."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from reopt.findings import Code, Severity
from reopt_service.contract.results import Result, Verification
from reopt_service.dispatch.admission import AdmissionQueue
from reopt_service.workflow.cache import Cache

SECONDS = (0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 20, 60, 180, 600)


class Metrics(Collector):
    def __init__(
        self,
        admission: AdmissionQueue,
        cache: Cache,
        count_holds: Callable[[], int],
        free_bytes: Callable[[], int],
    ) -> None:
        self.count_holds, self.free_bytes = count_holds, free_bytes
        self.admission, self.cache, self.ready = admission, cache, False
        self.registry = registry = CollectorRegistry()
        self.calls = Histogram(
            "reopt_rpc_duration_seconds",
            "Time to answer a call.",
            ["rpc", "code"],
            buckets=SECONDS,
            registry=registry,
        )
        self.stages = Histogram(
            "reopt_stage_duration_seconds",
            "Time in each stage of a plan.",
            ["rpc", "stage"],
            buckets=SECONDS,
            registry=registry,
        )
        self.waits = Histogram(
            "reopt_queue_wait_seconds", "Time in the queue.", buckets=SECONDS, registry=registry
        )
        self.steps = Histogram(
            "reopt_solver_steps",
            "Solver steps for one plan.",
            ["solver"],
            buckets=(10, 20, 30, 50, 100, 200, 1000, 10_000),
            registry=registry,
        )
        self.fallbacks = Counter(
            "reopt_solver_fallbacks", "Plans for which HiGHS had to take over.", registry=registry
        )
        self.plans = Counter(
            "reopt_plans", "Plans made, by outcome.", ["status", "recommended"], registry=registry
        )
        self.registrations = Counter(
            "reopt_registrations",
            "Images registered, by the method that held.",
            ["method"],
            registry=registry,
        )
        self.arrivals = Counter(
            "reopt_dicom_arrivals", "Days that came to the DICOM node.", ["outcome"], registry=registry
        )
        self.findings = Counter(
            "reopt_findings", "Findings in plans.", ["code", "severity"], registry=registry
        )
        self.verifications = Counter(
            "reopt_verifications", "Plans computed by Monte Carlo.", ["verdict"], registry=registry
        )
        # An alert on an increase misses the first event of a series that did not exist before it.
        for status in "met", "relaxed":
            for recommended in "adapted", "scheduled", "neither", "reference":
                self.plans.labels(status, recommended)
        for code in "OK", "ABORTED", "DEADLINE_EXCEEDED", "RESOURCE_EXHAUSTED", "DATA_LOSS", "INTERNAL":
            self.calls.labels("ReOptimize", code)
        for rpc in "Verify", "VerifyFraction":
            self.calls.labels(rpc, "INTERNAL")
        for labels in product(get_args(Code), get_args(Severity)):
            self.findings.labels(*labels)
        for verdict in "passed", "failed":
            self.verifications.labels(verdict)
        for outcome in "sent", "scheduled", "held", "refused":
            self.arrivals.labels(outcome)
        ProcessCollector(registry=registry)
        registry.register(self)

    def observe(self, rpc: str, result: Result) -> None:
        for stage, seconds in result.seconds.items():
            self.stages.labels(rpc, stage).observe(seconds)
        self.steps.labels(result.optimum.solver).observe(result.optimum.steps)
        self.fallbacks.inc(result.optimum.fell_back)
        self.plans.labels(result.status, result.recommended or "reference").inc()
        for finding in result.findings:
            self.findings.labels(finding.code, finding.severity).inc()

    def verified(self, found: Verification) -> None:
        self.verifications.labels("passed" if found.passed else "failed").inc()
        self.findings.labels("second-check", "review").inc(not found.passed)

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "reopt_ready", "1 once the kernels are compiled, until draining begins.", self.ready
        )
        yield GaugeMetricFamily("reopt_queue_waiting", "Calls in the queue.", self.admission.waiting)
        yield GaugeMetricFamily("reopt_queue_running", "Calls being worked on.", self.admission.running)
        yield GaugeMetricFamily(
            "reopt_cases_on_hold", "Cases of which the store has lost work.", self.count_holds()
        )
        yield GaugeMetricFamily("reopt_store_free_bytes", "Room on the store's disk.", self.free_bytes())
        yield GaugeMetricFamily("reopt_cache_bytes", "Memory held by loaded cases.", self.cache.bytes)
        yield CounterMetricFamily("reopt_cache_hits", "Cases found in memory.", self.cache.hits)
        yield CounterMetricFamily("reopt_cache_misses", "Cases loaded from the store.", self.cache.misses)
        yield CounterMetricFamily(
            "reopt_cache_evictions", "Cases dropped to make room.", self.cache.evictions
        )
