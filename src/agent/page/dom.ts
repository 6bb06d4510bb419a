// The page as a tree of plain values, and how a browser's document is brought into line with it.
// A string can only ever become a text node or an attribute's value, so a name is never read as markup.

import { printable } from '../../config/values/text.js';

export interface Tag {
  readonly name: string;
  readonly attributes: Readonly<Record<string, string>>;
  readonly children: readonly (Tag | string)[];
}

type Child = Tag | string | false | null | undefined;

/** `selector` is a name with any classes, as in `td.number`. */
export function tag(selector: string, children: Child | Child[] = [], attributes = {}): Tag {
  const [name, ...classes] = selector.split('.');
  return {
    name,
    attributes: classes.length > 0 ? { class: classes.join(' '), ...attributes } : attributes,
    children: [children]
      .flat()
      .flatMap((child) => (child ? [typeof child === 'string' ? printable(child) : child] : [])),
  };
}

// TypeScript's own DOM types are global, and would apply to the whole program.
export interface DomNode {
  readonly localName?: string;
  readonly childNodes: ArrayLike<DomNode>;
  nodeValue: string | null;
  value: string;
  append(child: DomNode): void;
  replaceWith(other: DomNode): void;
  remove(): void;
  getAttributeNames(): string[];
  getAttribute(name: string): string | null;
  setAttribute(name: string, value: string): void;
  removeAttribute(name: string): void;
  addEventListener(type: string, listener: (event: { target: DomNode }) => void): void;
}

interface DomDocument {
  title: string;
  readonly hidden: boolean;
  getElementById(id: string): DomNode;
  createTextNode(text: string): DomNode;
  createElementNS(namespace: string, name: string): DomNode;
}

export const { document } = globalThis as unknown as { document: DomDocument };

const SVG_TAGS = ['svg', 'polyline', 'polygon'];

function create(wanted: Tag | string): DomNode {
  if (typeof wanted === 'string') return document.createTextNode(wanted);
  const namespace = SVG_TAGS.includes(wanted.name) ? '2000/svg' : '1999/xhtml';
  return document.createElementNS(`http://www.w3.org/${namespace}`, wanted.name);
}

/** Changes only what differs, so that a selection or the focus outlasts each refresh. */
export function draw(parent: DomNode, children: readonly (Tag | string)[]): void {
  const present = Array.from(parent.childNodes);
  for (const surplus of present.slice(children.length)) surplus.remove();
  children.forEach((wanted, index) => {
    let node = present[index];
    if (!node) parent.append((node = create(wanted)));
    else if (node.localName !== (typeof wanted === 'string' ? undefined : wanted.name))
      node.replaceWith((node = create(wanted)));
    update(node, wanted);
  });
}

function update(node: DomNode, wanted: Tag | string): void {
  if (typeof wanted === 'string') {
    if (node.nodeValue !== wanted) node.nodeValue = wanted;
    return;
  }
  for (const name of node.getAttributeNames()) if (!(name in wanted.attributes)) node.removeAttribute(name);
  for (const [name, value] of Object.entries(wanted.attributes))
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  draw(node, wanted.children);
}
