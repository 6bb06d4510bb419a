import { describeMigrations } from './stock.js';

// scripts/long-run.sh search has each stack alone, and more.
describeMigrations(
  10,
  [
    ['nginx with a shared key', 'nginx with a shared key', 'ngtcp2', 'ngtcp2'],
    ['Caddy', 'Caddy', 'Traefik', 'nginx'],
  ],
  ['idle'],
);
