// The files of the status page, as the agent serves them. The scripts in MODULES run in the browser.

import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Answer } from '../metrics/listener.js';
import { STYLE } from './style.js';

/** Every module that main.js leads to, by its path in the built program. */
const MODULES = [
  ...['main', 'counters', 'history', 'meanings', 'tag', 'view', 'widgets'].map(
    (name) => `agent/page/${name}.js`,
  ),
  'balancer/observe/wording.js',
  'config/values/text.js',
];

const IMPORT_MAP = JSON.stringify({ imports: { preact: './page/preact.js' } });

// The browser loads nothing from elsewhere, and refuses to turn a string into markup.
const POLICY = [
  "default-src 'none'",
  `script-src 'self' 'sha256-${createHash('sha256').update(IMPORT_MAP).digest('base64')}'`,
  "style-src 'self'",
  "connect-src 'self'",
  'img-src data:',
  "base-uri 'none'",
  "form-action 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

// Addresses are relative, so that the page also works under a reverse proxy's prefix.
const HTML = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>quiclb-xdp</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="page/style.css">
<script type="importmap">${IMPORT_MAP}</script>
<script type="module" src="page/agent/page/main.js"></script>
<header>
  <h1>quiclb-xdp</h1>
  <a href="metrics">metrics</a> <a href="health">health</a> <a href="status.json">JSON</a>
  <input id="filter" type="search" placeholder="Filter servers" aria-label="Filter servers">
</header>
<div id="notice" role="alert"></div>
<noscript><p>This page needs JavaScript. The links above have the same figures.</p></noscript>
<main id="status"></main>
</html>
`;

function file(type: string, body: string | Buffer): Answer {
  const headers = { 'Content-Security-Policy': POLICY, 'Cache-Control': 'no-cache' };
  return { status: 200, body, headers: { 'Content-Type': `${type}; charset=utf-8`, ...headers } };
}

/** By path. They are read once, so an upgrade on disk cannot give a running agent a script for another's JSON. */
export function pageFiles(): ReadonlyMap<string, Answer> {
  return new Map([
    ['/', file('text/html', HTML)],
    ['/page/style.css', file('text/css', STYLE)],
    [
      '/page/preact.js',
      file('text/javascript', readFileSync(createRequire(import.meta.url).resolve('preact'))),
    ],
    ...MODULES.map((path): [string, Answer] => [
      `/page/${path}`,
      file('text/javascript', readFileSync(new URL(`../../${path}`, import.meta.url))),
    ]),
  ]);
}
