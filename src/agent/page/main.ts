// The status page's script. It runs in the browser: it asks for a snapshot, draws it, and asks again.

import { render } from 'preact';
import type { BalancerStatus } from '../../balancer/observe/status.js';
import { countersOf } from './counters.js';
import { History } from './history.js';
import { tag } from './tag.js';
import { view } from './view.js';

const REFRESH_MS = 2000;
const PATIENCE_MS = 10_000;

const main = document.getElementById('status') as HTMLElement;
const notice = document.getElementById('notice') as HTMLElement;
const filter = document.getElementById('filter') as HTMLInputElement;
const history = new History();
const pages = new Map<string, number>();
let status: BalancerStatus | undefined;
let readAt: Date | undefined;

function redraw(): void {
  if (status) render(view(status, { history, pages, filter: filter.value }), main);
}

async function refresh(): Promise<void> {
  const response = await fetch('status.json', { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  const answer = (await response.json()) as { monotonic_ms: number; balancers: BalancerStatus[] };
  [status] = answer.balancers;
  readAt = new Date();
  history.record(answer.monotonic_ms, countersOf(status));
  document.title = `${status.name} · quiclb-xdp`;
  redraw();
  main.removeAttribute('class');
  render(null, notice);
}

function showFailure(error: Error): void {
  const age = readAt ? ` These figures are from ${readAt.toLocaleTimeString()}.` : '';
  const text = `The agent does not answer (${error.message}). Forwarding does not depend on it.${age}`;
  main.setAttribute('class', 'stale');
  render(tag('p.warning', text), notice);
}

filter.addEventListener('input', redraw);
main.addEventListener('click', ({ target }) => {
  const key = (target as Element).getAttribute('data-more');
  if (key === null) return;
  pages.set(key, (pages.get(key) ?? 0) + 1);
  redraw();
});

for (;;) {
  if (!document.hidden) await refresh().catch(showFailure);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
