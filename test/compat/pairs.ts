// The rows of the table: each server, and the clients that are run against it.
import { chromium, firefox } from './browsers.js';
import { aioquicClient, curl, ngtcp2Client, quicheClient, type Client } from './clients.js';
import type { Server } from './rig.js';
import { quicGoServer, quicheServer } from './servers/examples.js';
import { kdig, knot } from './servers/knot.js';
import { nginx, tunedNginx, unstampedNginx } from './servers/nginx.js';
import { aioquicServer, caddy, haproxy, ngtcp2Server, traefik } from './servers/stock.js';

const COMMON = [curl, ngtcp2Client, chromium, firefox];

// aioquic's client migrates even where the server asks clients not to.
export const PAIRS = new Map<Server, Client[]>([
  [nginx, COMMON],
  [tunedNginx, COMMON],
  [unstampedNginx, [ngtcp2Client]],
  [caddy, [...COMMON, aioquicClient]],
  [traefik, [...COMMON, aioquicClient]],
  [haproxy, [...COMMON, aioquicClient]],
  [ngtcp2Server, COMMON],
  [aioquicServer, [curl, ngtcp2Client, aioquicClient]],
  [knot, [kdig]],
  [quicGoServer, [curl, ngtcp2Client, aioquicClient]],
  [quicheServer, [quicheClient]],
]);
