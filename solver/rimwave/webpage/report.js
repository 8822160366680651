// Draws each figure from the JSON inside it. One with a film gets a slider.

const GAP = -128; // a sample outside the domain

function frameOf(film, samples, index) {
  const size = samples.length / film.labels.length;
  const own = samples.subarray(index * size, (index + 1) * size);
  const values = Array.from(own, (x) => (x === GAP ? null : (x * film.peaks[index]) / 127));
  if (!film.width) return values;
  return Array.from({ length: size / film.width }, (_, row) =>
    values.slice(row * film.width, (row + 1) * film.width),
  );
}

function addSlider(figure, plot, film) {
  const samples = Int8Array.from(atob(film.samples.bdata), (x) => x.charCodeAt(0));
  const row = figure.appendChild(document.createElement("label"));
  const slider = row.appendChild(document.createElement("input"));
  const shown = row.appendChild(document.createElement("output"));
  Object.assign(slider, { type: "range", min: 0, max: film.labels.length - 1, value: film.first });
  slider.oninput = () => {
    const index = Number(slider.value);
    const change = { [film.key]: [frameOf(film, samples, index)] };
    if (film.limits) {
      change[film.limits[0]] = -film.peaks[index];
      change[film.limits[1]] = film.peaks[index];
    }
    shown.textContent = film.labels[index];
    Plotly.restyle(plot, change, [0]);
  };
  slider.oninput();
}

for (const figure of document.querySelectorAll("figure")) {
  const { data, layout, film } = JSON.parse(figure.firstChild.textContent);
  const plot = figure.appendChild(document.createElement("div"));
  Plotly.newPlot(plot, data, layout, { responsive: true, displaylogo: false }).then(() => {
    if (film) addSlider(figure, plot, film);
  });
}
