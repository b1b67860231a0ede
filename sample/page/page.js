// Text goes into the page through textContent only, so nothing that a user wrote becomes markup.
import { fromSnapshot } from 'nestjs-grant/client';

const USERS = [
  { name: 'visitor', role: 'not signed in' },
  { name: 'alice', role: 'author', token: 'alice' },
  { name: 'bob', role: 'author', token: 'bob' },
  { name: 'admin', role: 'everything', token: 'admin' },
  { name: 'admin', role: 'read-only token', token: 'admin.readonly' },
  { name: 'carol', role: 'other tenant', token: 'carol' },
];

const find = (selector, parent = document) => parent.querySelector(selector);
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

let user = USERS[1];
let latestLoad = 0;

async function send(method, path, body) {
  const response = await fetch(path, {
    method,
    headers: {
      ...(user.token && { Authorization: `Bearer ${user.token}` }),
      ...(body && { 'Content-Type': 'application/json' }),
    },
    body: body && JSON.stringify(body),
  });
  const answer = response.status === 204 ? undefined : await response.json();
  if (response.ok) return answer;
  throw new Error(`The server answered ${response.status}: ${answer.message}`);
}

function report(place, error) {
  place.textContent = error?.message ?? '';
  place.hidden = !error;
}

async function change(place, method, path, body) {
  try {
    await send(method, path, body);
    await load();
  } catch (error) {
    report(place, error);
  }
}

/** Only a definite no disables a button. Where the client cannot tell, the server will. */
function enable(button, can) {
  button.classList.toggle('denied', can === false);
  button.disabled = can === false && !find('#force').checked;
}

function showField(place, article, fields) {
  const name = place.dataset.field;
  const state = !(name in article) ? 'hidden' : fields?.masked.includes(name) && 'masked';
  if (name in article) place.append(article[name] ?? 'None');
  if (state) place.append(element('span', { className: `tag ${state}`, textContent: state }));
}

function cardOf(article, access, authors) {
  const card = find('#article').content.firstElementChild.cloneNode(true);
  const [heading, form, refusal] = ['h2', 'form', '.refusal'].map((part) => find(part, card));
  const author = authors.find(({ id }) => id === article.authorId);
  const path = `articles/${article.id}`;

  heading.textContent = article.title;
  find('.byline', card).textContent = `by ${author?.name ?? 'a former author'}`;
  find('.status', card).textContent = article.status;
  card.dataset.status = article.status;
  const fields = access.fields('read', 'article', article);
  for (const place of card.querySelectorAll('[data-field]')) showField(place, article, fields);

  const handlers = {
    update() {
      [heading.hidden, form.hidden] = [form.hidden, heading.hidden];
      form.headline.value = article.title;
      form.headline.focus();
    },
    publish: () => change(refusal, 'POST', `${path}/publish`),
    delete: () => change(refusal, 'DELETE', path),
  };
  for (const button of card.querySelectorAll('[data-action]')) {
    enable(button, access.can(button.dataset.action, 'article', article));
    button.onclick = handlers[button.dataset.action];
  }
  form.onsubmit = (event) => {
    event.preventDefault();
    change(refusal, 'PATCH', path, { title: form.headline.value });
  };
  return card;
}

async function load() {
  const thisLoad = ++latestLoad;
  find('main').ariaBusy = 'true';
  try {
    const [snapshot, articles, authors] = await Promise.all(
      ['me/snapshot', 'articles', 'users'].map((path) => send('GET', path)),
    );
    if (thisLoad !== latestLoad) return;
    const access = fromSnapshot(snapshot);
    find('#articles').replaceChildren(...articles.map((one) => cardOf(one, access, authors)));
    find('#summary').replaceChildren(
      element('code', { textContent: 'GET /articles' }),
      ` gives ${user.name} ${articles.length} ${articles.length === 1 ? 'article' : 'articles'}`,
    );
    enable(find('#create'), access.can('create', 'article'));
    report(find('#problem'));
  } catch (error) {
    if (thisLoad !== latestLoad) return;
    find('#articles').replaceChildren();
    report(find('#problem'), error);
  }
  find('main').ariaBusy = 'false';
}

function switchTo(next) {
  user = next;
  USERS.forEach((one, index) => (find('#users').children[index].ariaPressed = one === user));
  load();
}

for (const one of USERS) {
  const button = element('button', { type: 'button', onclick: () => switchTo(one) });
  button.append(one.name, ' ', element('small', { textContent: one.role }));
  find('#users').append(button);
}
find('#force').onchange = () => {
  for (const button of document.querySelectorAll('.denied')) enable(button, false);
};
find('#create').onclick = () =>
  change(find('#problem'), 'POST', 'articles', { title: 'Untitled', body: 'More to follow.' });
switchTo(user);
