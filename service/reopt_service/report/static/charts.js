// Charts, by Plotly.
"use strict";

// Plotly reads a few tags in labels.
const plotText = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function chart(label, traces, xTitle, yTitle, layout) {
  const node = el("div", { className: "chart", role: "img", "aria-label": label });
  node.draw = async () => {
    await Plotly.newPlot(node, traces, {
      margin: { l: 55, r: 10, t: 10, b: 45 }, font: { family: "system-ui, sans-serif" }, hovermode: "closest",
      xaxis: { title: { text: xTitle }, rangemode: "tozero" }, yaxis: { title: { text: yTitle } }, ...layout,
    }, { responsive: true, displayModeBar: false });
    // With a view box, a chart can be scaled to the paper.
    const fit = () => node.querySelectorAll("svg.main-svg").forEach(
      (svg) => svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`));
    node.on("plotly_afterplot", fit);
    fit();
  };
  return node;
}

// Plotly takes longer to start than all the rest, so it starts once the rest is on the screen.
let plotlyStarted;
async function drawCharts(root) {
  const charts = [...root.querySelectorAll(".chart")];
  if (!charts.length) return;
  plotlyStarted ??= new Promise((resolve) => setTimeout(resolve, 50)).then(
    () => document.body.append(el("script", { text: document.getElementById("plotly").text })));
  await plotlyStarted;
  await Promise.all(charts.map((node) => node.draw()));
}

// `others` are drawn dashed.
function dvhChart(dvhs, others = [], goals = [], otherName = "scheduled") {
  const curve = (dashed) => (dvh) => ({
    x: dvh.dose_gy, y: dvh.volume_percent, mode: "lines", name: plotText(dvh.structure), legendgroup: dvh.structure,
    showlegend: !dashed, line: { color: colourOf(dvh.structure), dash: dashed ? "dash" : "solid", width: dashed ? 1.3 : 2.2 },
    hovertemplate: `%{x:.1f} Gy, %{y:.1f}%${dashed ? `, ${otherName}` : ""}`,
  });
  const marks = goals.filter((goal) => goal.volume_percent !== null).map((goal) => ({
    x: [goal.limit_gy], y: [goal.volume_percent], mode: "markers", showlegend: false, legendgroup: goal.structure,
    marker: { symbol: goal.goal.includes("<") ? "triangle-left" : "triangle-right", size: 12,
      color: goal.met ? colourOf(goal.structure) : "#fff", line: { color: "#000", width: goal.met ? 0.5 : 2 } },
    hoverinfo: "text", text: [plotText(`${goal.structure} ${goal.goal}`)],
  }));
  return chart("Dose-volume histograms", [...others.map(curve(true)), ...dvhs.map(curve(false)), ...marks],
    "Dose (Gy)", "Volume (%)");
}
