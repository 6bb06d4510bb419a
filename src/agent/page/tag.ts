// Preact's elements, written shortly. Preact makes a string a text node, so a name is never read as markup.

import { h, type VNode } from 'preact';
import { printable } from '../../config/values/text.js';

export type Tag = VNode<Record<string, unknown>>;

type Child = Tag | string | false | null | undefined;

/** `selector` is a name with any classes, as in `td.number`. */
export function tag(selector: string, children: Child | Child[] = [], attributes = {}): Tag {
  const [name, ...classes] = selector.split('.');
  return h<Record<string, unknown>>(
    name,
    { class: classes.join(' ') || undefined, ...attributes },
    [children].flat().map((child) => (typeof child === 'string' ? printable(child) : child)),
  );
}
