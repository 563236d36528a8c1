"use strict";
// Draws the figure that stands as JSON after each .chart. Call feira.draw(element) after adding some.
const feira = (() => {
  const format = JSON.parse(document.getElementById("chart-locale").textContent);
  const config = {
    displayModeBar: false, showTips: false, responsive: true, locale: "page", locales: { page: { format } },
  };
  const axis = {
    automargin: true, gridcolor: "#e8ebed", zerolinecolor: "#aab3b9", separatethousands: true,
    exponentformat: "none", title: { standoff: 8 }, ticklabelstandoff: 4,
  };
  const template = {
    layout: {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#22303a" },
      margin: { l: 8, r: 12, t: 12, b: 8 },
      legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
      hoverlabel: { namelength: -1 },
      xaxis: axis,
      yaxis: axis,
    },
  };
  // On a touch screen, a drag across a chart must scroll the page.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";

  const drawn = new WeakMap();

  function draw(root = document) {
    return Promise.all([...root.querySelectorAll(".chart")].map((chart) => {
      const source = chart.nextElementSibling.textContent;
      if (drawn.get(chart) === source) return null;
      drawn.set(chart, source);
      const { data, layout } = JSON.parse(source);
      return Plotly.react(chart, data, { template, dragmode, uirevision: 1, ...layout }, config);
    }));
  }

  function fit(printing) {
    document.body.classList.toggle("printing", printing);
    for (const chart of document.querySelectorAll(".js-plotly-plot")) {
      Plotly.relayout(chart, { width: printing ? chart.clientWidth : null });
    }
  }
  addEventListener("beforeprint", () => fit(true));
  addEventListener("afterprint", () => fit(false));

  draw().then(() => { document.body.dataset.drawn = "true"; });
  return { draw };
})();
