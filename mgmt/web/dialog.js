import { button, h } from './dom.js';

export const field = (label, name, attributes = {}) => h('label', {}, label, h('input', { name, ...attributes }));

export const choice = (label, name, options) =>
  h('label', {}, label, h('select', { name }, options.map(([value, text]) => h('option', { value }, text))));

export const checkbox = (label, name, value = 'on') =>
  h('label', { class: 'check' }, h('input', { type: 'checkbox', name, value }), label);

// Asks, then runs `act` with the form's data. If there is a `preview`, its result has to be seen first, and
// again after any edit. An error leaves the dialog open with the server's explanation.
export function ask({ title, body, verb, act, preview }) {
  const dialog = document.querySelector('dialog');
  const outcome = h('div', { class: 'outcome', role: 'status' });
  const submit = h('button', { class: 'primary' });
  const fields = h('fieldset', {}, body);
  let previewed;

  function setPreviewed(value) {
    previewed = value || !preview;
    submit.textContent = previewed ? verb : 'Preview';
  }

  function oninput() {
    outcome.replaceChildren();
    setPreviewed(false);
  }

  async function onsubmit(event) {
    event.preventDefault();
    const data = new FormData(form);
    submit.disabled = fields.disabled = true;
    try {
      if (previewed) {
        await act(data);
        if (form.isConnected) dialog.close();
      } else {
        outcome.replaceChildren(await preview(data));
        setPreviewed(true);
      }
    } catch (error) {
      outcome.replaceChildren(h('p', { class: 'error' }, error.message,
        Boolean(error.next) && h('span', { class: 'quiet' }, `Next: ${error.next}`)));
    }
    submit.disabled = fields.disabled = false;
  }

  const form = h('form', { onsubmit, oninput }, h('h2', {}, title), fields, outcome,
    h('div', { class: 'actions' }, button('Close', () => dialog.close()), submit));
  setPreviewed(false);
  dialog.replaceChildren(form);
  dialog.showModal();
}
