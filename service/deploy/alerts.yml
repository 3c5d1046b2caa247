groups:
  - name: reopt
    rules:
      - alert: ReoptDown
        expr: up{job="reopt"} == 0 or reopt_ready == 0
        for: 3m
        labels: { severity: critical }
        annotations: { summary: "A replica is down, or does not become ready." }
      - alert: ReoptNoPlan
        expr: sum(increase(reopt_rpc_duration_seconds_count{rpc="ReOptimize",code=~"ABORTED|DEADLINE_EXCEEDED|INTERNAL"}[10m])) > 0
        labels: { severity: critical }
        annotations: { summary: "A console asked for a plan and got none." }
      - alert: ReoptStoreDamaged
        expr: sum(reopt_rpc_duration_seconds_count{code="DATA_LOSS"}) > 0
        labels: { severity: critical }
        annotations: { summary: "A stored file failed its checksum. Restore it from a backup." }
      - alert: ReoptSecondCheck
        expr: increase(reopt_verifications_total{verdict="failed"}[1h]) > 0
        labels: { severity: critical }
        annotations: { summary: "Monte Carlo disagrees with a plan's dose." }
      - alert: ReoptSecondCheckCrashed
        expr: sum(increase(reopt_rpc_duration_seconds_count{rpc=~"Verify|VerifyFraction",code="INTERNAL"}[1h])) > 0
        labels: { severity: warning }
        annotations: { summary: "Monte Carlo crashed, so a plan's dose is not confirmed." }
      - alert: ReoptStoreIncomplete
        expr: reopt_cases_on_hold > 0
        labels: { severity: critical }
        annotations: { summary: "The store has lost committed work, and holds back plans. Run reopt check." }
      - alert: ReoptDiskLow
        expr: reopt_store_free_bytes < 5e9 or predict_linear(reopt_store_free_bytes[1d], 3 * 86400) < 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The store's disk has under 5 GB left, or will be full in three days." }
      - alert: ReoptRefusing
        expr: sum(increase(reopt_rpc_duration_seconds_count{code="RESOURCE_EXHAUSTED"}[10m])) > 0
        labels: { severity: warning }
        annotations: { summary: "The queue or the disk is full." }
      - alert: ReoptSlow
        expr: histogram_quantile(0.95, sum by (le) (rate(reopt_rpc_duration_seconds_bucket{rpc="ReOptimize",code="OK"}[1h]))) > 10
        labels: { severity: warning }
        annotations: { summary: "One ReOptimize in twenty takes over 10 s." }
      - alert: ReoptFallback
        expr: increase(reopt_solver_fallbacks_total[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "The interior point failed, and HiGHS took over." }
      - alert: ReoptDayWaiting
        expr: sum(increase(reopt_dicom_arrivals_total{outcome=~"held|refused"}[10m])) > 0
        labels: { severity: warning }
        annotations: { summary: "A day that came over DICOM waits for a person, in the store's held folder." }
