// The trade-off between organs: move one, lock others, and the rest give way as little as they can.
"use strict";

function sliders(id, set, treated) {
  let { shares, now_gy: now } = set;
  const outcome = el("div");
  const rows = set.organs.map((organ, index) => {
    const means = set.values_gy.map((plan) => plan[index]), [min, max] = [Math.min(...means), Math.max(...means)];
    const slider = el("input", { type: "range", min, max, step: "any", "aria-label": `${organ} ${set.measure}`, style: "width:100%",
      onchange: () => into(outcome, "", async () => {
        const locked = rows.filter((row) => row.lock.checked).map((row) => row.organ);
        try {
          ({ shares, now_gy: now } = await api("navigate", { case: id }, bundle({ organ, wanted_gy: slider.valueAsNumber, now_gy: now, locked })));
        } finally {
          show();
        }
      }) });
    const lock = el("input", { type: "checkbox", "aria-label": `Lock ${organ}` });
    return { organ, slider, lock, shown: el("output", { id: `mean-${organ}` }), range: `${fixed(min)} to ${fixed(max)}` };
  });
  function show() {
    for (const { organ, slider, shown } of rows) [slider.value, shown.value] = [now[organ], fixed(now[organ])];
  }
  show();
  const use = el("button", { disabled: treated, onclick: () => into(outcome, "Sequencing…", async () => {
    await api("reference", { case: id }, bundle({ shares }));
    location.href = `/report?${new URLSearchParams({ case: id, fraction: 0 })}`;
  }) }, "Use as reference");
  return [table(["Organ", "", `Gy, ${set.measure}`, "Range", "Lock"], rows.map((row) => [row.organ, row.slider, row.shown, row.range, row.lock])),
    el("p", { className: "quiet" }, `Blends of ${set.values_gy.length} stored fluences. Segments will differ a little, and are scored afresh.`),
    use, treated && " The reference plan is fixed once a day has been adapted.", outcome];
}

function tradeOff(id, treated) {
  const holder = el("div");
  const compute = () => into(holder, "Solving the trade-offs…", async () => sliders(id, await api("pareto", { case: id }, bundle({})), treated));
  into(holder, "", async () => {
    const set = await api("pareto", { case: id });
    return set.organs ? sliders(id, set, treated) : el("button", { onclick: compute }, "Explore the trade-offs");
  });
  return section("Trade-off between organs", holder);
}
