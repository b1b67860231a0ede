// Prints [from, label, to] for each edge of the diagram on standard input, as Mermaid draws it.
// It runs in a process of its own, since Mermaid and jsdom are slow to load under jest.
import { readFileSync } from 'node:fs';
import { JSDOM } from 'jsdom';
import mermaid from 'mermaid';

const { svg } = await mermaid.render('diagram', readFileSync(0, 'utf8'));
const { document } = new JSDOM(svg, { contentType: 'image/svg+xml' }).window;

function getLabel(className, id) {
  const text = document.querySelector(`.${className}[data-id="${id}"] text`);
  // A label that wraps has one child for each line.
  return Array.from(text?.childNodes ?? [], (line) => line.textContent).join(' ');
}

const edges = Array.from(document.querySelectorAll('.edge'), (edge) => {
  const id = edge.getAttribute('data-id');
  const [, from, to] = id.split('_');
  return [getLabel('node', from), getLabel('edgeLabel', id), getLabel('node', to)];
});
console.log(JSON.stringify(edges));
