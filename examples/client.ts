// Downloads from examples/server.ts and checks every octet. It prints one JSON line for each
// connection, and exits with 1 if any failed.
//
//   npx tsx examples/client.ts 192.0.2.10:443 --size 1000000 --move migrate

import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import yargs from 'yargs';
import { download, type DownloadOptions } from './client/download.js';
import { fail, parseEndpoint } from './common/arguments.js';
import { literal, pattern } from './common/content.js';

const args = yargs(process.argv.slice(2))
  .usage('$0 ADDRESS:PORT [options]')
  .demandCommand(1, 1)
  .options({
    size: { type: 'number', default: 1_000_000, describe: 'Octets to ask for' },
    file: { type: 'string', describe: 'Ask for this file instead, and compare with the local copy' },
    connections: { type: 'number', default: 1, describe: 'How many to run at once' },
    seconds: { type: 'number', describe: 'Pace each transfer to last this long' },
    from: { type: 'string', describe: 'The local address' },
    move: {
      choices: ['migrate', 'rebind'] as const,
      describe: 'Halfway, take a new path and CID, or just a new port',
    },
    'move-to': { type: 'string', implies: 'move', describe: 'The local address after the move' },
    timeout: { type: 'number', default: 10, describe: 'Seconds to wait without progress' },
    ca: { type: 'string', describe: "Check the server's certificate against this one [default: no check]" },
    session: { type: 'string', describe: 'Resume the session in this file, if any, and save the new one' },
    'early-data': { type: 'boolean', implies: 'session', describe: 'Send the request in 0-RTT' },
    'key-log': { type: 'string', describe: "Write one connection's TLS keys to this file, for Wireshark" },
    'server-name': { type: 'string', default: 'example.com', describe: 'The name to ask for in TLS' },
  })
  .check(({ size, connections, seconds = 0, timeout }) => {
    const whole = Number.isSafeInteger(size) && Number.isSafeInteger(connections);
    if (whole && size >= 0 && connections >= 1 && seconds >= 0 && timeout > 0) return true;
    return '--size and --connections take whole numbers, --seconds and --timeout positive ones';
  })
  .version(false)
  .strictOptions()
  .parseSync();

async function main(): Promise<void> {
  const { file, size, seconds, from, move, moveTo, serverName } = args;
  let connected = 0;
  const options: DownloadOptions = {
    target: parseEndpoint(String(args._[0])),
    path: `/${file ? basename(file) : size}`,
    expected: file ? literal(readFileSync(file)) : pattern(size),
    seconds,
    from,
    move,
    moveTo,
    serverName,
    caFile: args.ca,
    sessionFile: args.session,
    earlyData: args.earlyData,
    keyLogFile: args.keyLog,
    timeoutSeconds: args.timeout,
    onConnected: () => {
      if (++connected === args.connections) console.error(`connected: ${connected}`);
    },
  };
  const run = async (): Promise<void> => {
    const result = await download(options);
    console.log(JSON.stringify(result));
    if (!result.ok) process.exitCode = 1;
  };
  await Promise.all(Array.from({ length: args.connections }, run));
}

await main().catch(fail);
