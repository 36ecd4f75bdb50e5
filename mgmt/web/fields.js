// The parts of a dialog's form. What is typed lives only in their elements, which go when the dialog closes.
import { h, quiet } from './widgets.js';

const labelled = (label, name, control, hint) => h('label', { key: name }, label, control, hint && quiet(hint));

// `suggestions` are offered, and anything else may be typed too.
export const field = (label, name, { value, hint, suggestions, ...rest } = {}) => labelled(label, name, [
  h('input',
    { name, defaultValue: value, autocomplete: 'off', autocapitalize: 'off', list: suggestions && `${name}-list`, ...rest }),
  suggestions && h('datalist', { id: `${name}-list` }, suggestions.map((each) => h('option', { value: each }))),
], hint);

export const required = (label, name, rest) => field(label, name, { required: true, ...rest });
export const secret = (label, name, rest) => field(label, name, { type: 'password', autocomplete: 'new-password', ...rest });

export const lines = (label, name, { value = [], hint, ...rest } = {}) =>
  labelled(label, name, h('textarea', { name, rows: 2, ...rest }, value.join('\n')), hint);

// options: a text, or [value, text], each.
export const choice = (label, name, options, { value, hint } = {}) => labelled(label, name,
  h('select', { name }, options.filter(Boolean).map((option) => {
    const [own, text] = Array.isArray(option) ? option : [option, option];
    return h('option', { key: own, value: own, defaultSelected: own === value }, text);
  })), hint);

export const checkbox = (label, name, { value = 'on', checked, ...rest } = {}) =>
  h('label', { class: 'check', key: `${name} ${value}` },
    h('input', { type: 'checkbox', name, value, defaultChecked: checked, ...rest }), h('span', {}, label));

export const columns = (...fields) => h('div', { class: 'columns', key: fields.find(Boolean)?.key }, fields);
export const more = (title, ...fields) => h('details', { key: title }, h('summary', {}, title), fields);

// For what cannot be undone: the form is not sent until the name has been typed.
export const typedName = (name) =>
  required(`Type ${name} to confirm`, 'confirmation', { pattern: name.replace(/[$()*+./?[\\\]^{|}]/g, '\\$&') });

// Reads a form. What is empty is undefined, so that it is left out of a request and the server's default holds.
export function valuesOf(form) {
  const data = new FormData(form);
  const text = (name) => data.get(name)?.trim() || undefined;
  return {
    text,
    exact: (name) => data.get(name) || undefined,
    number: (name) => (text(name) === undefined ? undefined : Number(text(name))),
    has: (name) => data.has(name),
    // The lines of a text area, and the values of ticked boxes.
    all: (name) => data.getAll(name).flatMap((value) => value.split('\n')).map((line) => line.trim()).filter(Boolean),
  };
}

// The fields for settings. `about` has, by key, its label, its hint, and its values if they are few.
export const settingFields = (settings, about) => Object.entries(settings).map(([key, value]) => {
  const [label, hint, options] = about[key] ?? [key];
  return options ? choice(label, key, [...new Set([...options, value])], { value, hint }) : field(label, key, { value, hint });
});

// Only those that the user changed, so that what someone else set meanwhile stays.
export const changedSettings = (settings, values) => Object.fromEntries(
  Object.keys(settings).map((key) => [key, values.text(key) ?? '']).filter(([key, value]) => value !== settings[key]));
