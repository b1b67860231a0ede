export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #fff; --text: #1b2230; --soft: #5a6475; --line: #d9dee7; --head: #f3f5f9;
  --all: #d7f0dd; --some: #fdf0c8; --masked: #e2e4fb; --link: #2050c0;
}
@media screen and (prefers-color-scheme: dark) {
  :root {
    --page: #14181f; --text: #e4e8ef; --soft: #a0aaba; --line: #343c4a; --head: #1d232d;
    --all: #1b4129; --some: #4a3c10; --masked: #2f3366; --link: #8fb0ff;
  }
}
* { box-sizing: border-box; print-color-adjust: exact; }
body {
  max-width: 78rem; margin: 0 auto; padding: 1.5rem; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif;
}
h1 { margin: 0; font-size: 1.6rem; }
h2 { margin: 2rem 0 0; padding-top: 1rem; border-top: 2px solid var(--line); font-size: 1.3rem; }
h3 { margin: 1.25rem 0 .4rem; font-size: 1rem; }
p { margin: .4rem 0; overflow-wrap: anywhere; }
a { color: var(--link); }
small, .note, .none, .closed { color: var(--soft); }
small { font-size: .8rem; font-weight: 400; }
th small, td small { display: block; }
nav, .legend { display: flex; flex-wrap: wrap; gap: .3rem 1rem; margin: .6rem 0; }
.legend span { padding: .1rem .6rem; border: 1px solid var(--line); border-radius: 4px; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; }
th, td {
  max-width: 30rem; padding: .3rem .65rem; border: 1px solid var(--line);
  text-align: left; vertical-align: top; overflow-wrap: break-word;
}
th { background: var(--head); font-weight: 600; }
.matrix td { min-width: 6.5rem; max-width: 18rem; }
.matrix tbody th, .fields th[scope=rowgroup] { position: sticky; left: 0; }
.fields tbody { border-top: 2px solid var(--soft); }
.fields th[scope=row] { font-weight: 400; }
.fields td.state { text-align: center; white-space: nowrap; }
.all, .open { background: var(--all); }
.some, .conditional { background: var(--some); }
.masked { background: var(--masked); }
@media print {
  nav { display: none; }
  .scroll { overflow: visible; }
  tr { break-inside: avoid; }
  h2, h3 { break-after: avoid; }
}
`;
