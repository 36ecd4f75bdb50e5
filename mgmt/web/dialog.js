// The one dialog, through which every change goes.
//
// The API has a single `force` for all that can be wrong with a request. Here each such thing is a *risk*: a sentence
// with a box of its own to tick. A request is forced only if there are risks, and the form is sent only with all ticked.
import { checkbox, valuesOf } from './fields.js';
import { sentence, withoutCommands } from './format.js';
import { render } from './preact/preact.js';
import { redraw, refreshAll } from './store.js';
import { button, buttons, h, quiet } from './widgets.js';

const MESSAGE_MS = 6000;
const dialog = document.querySelector('dialog');
let open = null;
let opened = 0;
let message = null;

// question:
//   title, verb      the heading, and the label of the button
//   danger           it destroys something
//   body(values)     the form's content. It is drawn again and again, so it may use watch()
//   review(values)   optional: a step before the request. Gives { view, risks }
//   act(values, force)   sends the request, and gives its reply
//   forcible         a refusal that force would overcome becomes a risk
//   done             what to say afterwards, or a function of the reply that gives it
//   reveal(reply)    optional: what the dialog shows instead of closing
export function ask(question) {
  open = { ...question, id: ++opened, reviewed: null, risks: [], error: null, busy: false, revealed: null };
  message = null;
  redraw();
}

// It goes by itself, unless the server had something to add.
function say(text, notices) {
  const mine = { text, notices: notices.map(withoutCommands).filter(Boolean).map(sentence) };
  message = mine;
  if (mine.notices.length === 0) setTimeout(() => message === mine && dismiss(), MESSAGE_MS);
}

function dismiss() {
  message = null;
  redraw();
}

export const messageView = () => h('div', { class: 'messages', role: 'status' }, message && h('div', { class: 'message' },
  h('div', {}, h('strong', {}, message.text), message.notices.map((notice) => h('p', {}, notice))),
  message.notices.length > 0 && button('Dismiss', dismiss)));

export function closeDialog() {
  open = null;
  dialog.close();
  redraw();
}

async function review(asked, values) {
  const { view, risks = [] } = await asked.review(values);
  asked.reviewed = { view };
  asked.risks = risks.filter(Boolean);
  asked.focus = '.outcome';
}

async function act(asked, values) {
  const reply = await asked.act(values, asked.risks.length > 0);
  if (reply?.created === false) throw new Error('That exists already, so nothing was changed');
  if (asked.reveal) {
    asked.revealed = asked.reveal(reply);
    asked.focus = '.outcome';
    return;
  }
  say(typeof asked.done === 'function' ? asked.done(reply) : asked.done, reply?.notices ?? []);
  if (open === asked) closeDialog();
}

function showFailure(asked, error) {
  const forceWouldDo = error.code === 'needs_force' || /--force/.test(error.next);
  if (asked.forcible && forceWouldDo && asked.risks.length === 0) {
    asked.risks = [`Go ahead although ${error.message}.`];
    asked.focus = '.outcome';
  } else {
    asked.error = error;
    asked.focus = '.error';
  }
}

const needsReview = (asked) => Boolean(asked.review) && !asked.reviewed;

async function submit(event) {
  event.preventDefault();
  const asked = open;
  if (asked.busy) return;
  const values = valuesOf(event.target);
  Object.assign(asked, { busy: true, error: null, edited: false });
  redraw();
  await (needsReview(asked) ? review : act)(asked, values).catch((error) => showFailure(asked, error));
  asked.busy = false;
  if (asked.edited) withdrawReview(asked);
  refreshAll();
}

// A review and its risks hold only for the input that they were made for.
function withdrawReview(asked) {
  Object.assign(asked, { reviewed: null, risks: [], edited: true });
}

function edited(event) {
  if (event.target.name !== 'risk') withdrawReview(open);
  redraw();
}

function errorView(error) {
  const unanswered = !error.code && ['TypeError', 'TimeoutError'].includes(error.name);
  const next = unanswered ? 'It may have been done all the same, so look before you repeat it'
    : withoutCommands(error.next ?? '');
  return h('p', { class: 'error problem critical', role: 'alert', tabIndex: -1, key: 'error' },
    unanswered ? 'The gateway did not answer.' : error.message, next && quiet(sentence(next)));
}

// The buttons are never disabled outright, since that would take the focus from them.
const footer = (asked) => buttons(
  h('button', { type: 'button', 'aria-disabled': asked.busy, onClick: () => asked.busy || closeDialog() }, 'Close'),
  !asked.revealed &&
    h('button', { type: 'submit', class: asked.danger ? 'primary danger' : 'primary', 'aria-disabled': asked.busy },
    asked.busy ? 'Working…' : needsReview(asked) ? 'Review' : asked.verb));

function formView(asked, values) {
  const risks = asked.risks.map((risk) => checkbox(risk, 'risk', { value: risk, required: true }));
  return h('form', { onSubmit: submit, onInput: edited, 'aria-busy': asked.busy },
    h('h2', { id: 'dialog-title' }, asked.title),
    h('div', { key: 'body' }, !asked.revealed && asked.body?.(values)),
    h('div', { class: 'outcome', key: 'outcome', tabIndex: -1 }, asked.revealed ?? asked.reviewed?.view, risks),
    asked.error && errorView(asked.error),
    h('footer', { key: 'footer' }, footer(asked)));
}

let drawnId = null;

export function drawDialog() {
  if (open?.id !== drawnId) dialog.replaceChildren(); // no element, and nothing typed, passes from one dialog to the next
  drawnId = open?.id;
  if (!open) return;
  const form = dialog.firstChild;
  render(formView(open, valuesOf(form ?? undefined)), dialog, form);
  if (!dialog.open) dialog.showModal();
  if (!open.focus) return;
  dialog.querySelector(open.focus)?.focus();
  dialog.scrollTop = dialog.scrollHeight; // outcomes and errors are at its end
  open.focus = null;
}

// While a request is in progress the dialog stays, to show how it ends. A browser may close it all the same, as on a
// phone's Back gesture; the next drawing then opens it again.
dialog.addEventListener('keydown', (event) => event.key === 'Escape' && open?.busy && event.preventDefault());
dialog.addEventListener('close', () => {
  if (!dialog.open && !open?.busy && open?.id === drawnId) open = null;
  redraw();
});
