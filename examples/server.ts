// A QUIC server for use behind quiclb-xdp. It prints one JSON line for each event.
//
//   npx tsx examples/server.ts -c conf.json --server web-1 --cert cert.pem --key key.pem

import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { loadServer } from 'quiclb-xdp';
import yargs from 'yargs';
import { fail, parseEndpoint } from './common/arguments.js';
import { bind } from './common/quiche.js';
import { serve } from './server/serve.js';

const args = yargs(process.argv.slice(2))
  .options({
    config: { alias: 'c', type: 'string', default: 'conf.json', describe: "The balancer's configuration" },
    server: { type: 'string', describe: "This server's name or address in it" },
    service: { type: 'string', describe: 'The service, if several have this server' },
    'conf-id': { type: 'number', describe: 'The CID config to use [default: the first]' },
    sid: { type: 'string', describe: 'The server ID to use [default: the first]' },
    'nonce-file': { type: 'string', describe: 'Where to keep count of nonces across restarts' },
    listen: { type: 'string', array: true, describe: 'ADDRESS:PORT [default: from the configuration]' },
    cert: { type: 'string', demandOption: true, describe: 'Certificate chain (PEM)' },
    key: { type: 'string', demandOption: true, describe: 'Private key (PEM)' },
    'ticket-key': {
      type: 'string',
      describe: 'A file of 48 secret octets, shared to resume sessions anywhere',
    },
    file: { type: 'string', array: true, describe: 'A file to serve, under its base name' },
  })
  .version(false)
  .strict()
  .parseSync();

async function main(): Promise<void> {
  const { server, service, confId: configId, sid, nonceFile } = args;
  const setup = await loadServer(args.config, { server, service, configId, sid, nonceFile });
  const files = new Map(args.file?.map((path) => [`/${basename(path)}`, readFileSync(path)]));
  const ticketKey = args.ticketKey === undefined ? undefined : readFileSync(args.ticketKey);
  if (ticketKey && ticketKey.length !== 48) {
    throw new Error(`${args.ticketKey} does not hold 48 octets. Make it with: openssl rand 48`);
  }
  const report = (event: object): void => console.log(JSON.stringify({ server: setup.name, ...event }));

  const sockets = await Promise.all((args.listen?.map(parseEndpoint) ?? setup.listen).map(bind));
  for (const socket of sockets)
    serve(socket, { setup, certFile: args.cert, keyFile: args.key, ticketKey, files, report });
  report({ event: 'listening', on: sockets.map((socket) => socket.address()) });
}

await main().catch(fail);
