// Downloads by curl that last for as long as a disturbance does.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { curlStalledItself, curlWithQlog, MAX_CURL_RESTARTS } from '../../testbed/curl-stall.js';
import { SHARED, type Machine } from '../../testbed/machine.js';
import type { Network } from '../../testbed/netns.js';
import type { Process } from '../../testbed/process.js';

const OCTETS = 32 << 20;
const EACH_PROTOCOL = 3;

/**
 * A script that reads slowly, so that packets flow all the while, and hurries once its input ends. A line would not
 * do: one that comes just as `read` times out can be lost.
 */
export const slowDownload = (curl: string, expected: string): string => `
  set -eo pipefail
  exec 3<&0
  ${curl} | {
    head -c 65536; echo begun >&2
    while read -r -t 0.2 <&3; [ $? -gt 128 ]; do head -c 8192; done
    cat
  } | cmp - ${expected}`;

export async function offerDownload(net: Network, servers: Machine[]): Promise<void> {
  net.file('big', randomBytes(OCTETS));
  net.file('small', randomBytes(OCTETS / 16));
  for (const server of servers) await server.run(`sudo cp ${SHARED}/{big,small} /var/www/html`);
}

const countCurls = async (client: Machine) => Number(await client.run('pgrep -cx curl || true'));

/** Only a curl whose qlog shows that it stalled by its own fault is replaced. */
async function beginDownload(client: Machine, protocol: string, restarts = 0): Promise<Process> {
  const [folder, others] = [(await client.run('mktemp -d')).trim(), await countCurls(client)];
  const curl = `env '${curlWithQlog(folder).join("' '")}' -fsS --speed-time 20 ${protocol}`;
  const download = client.spawn(slowDownload(`${curl} https://www.example.com/big`, `${SHARED}/big`));
  await download.line('begun');
  if ((await countCurls(client)) > others) return download;

  assert.ok(restarts < MAX_CURL_RESTARTS && curlStalledItself(client.outsidePath(folder)), download.stderr);
  console.log('      curl stalled by itself, and is started again');
  download.child.stdin.end();
  return beginDownload(client, protocol, restarts + 1);
}

/** Rejects unless downloads over HTTP/3 and HTTP/2 that are under way during `disturb` arrive whole. */
export async function downloadDuring(client: Machine, disturb: () => Promise<unknown>): Promise<void> {
  const downloads = [];
  for (const protocol of ['--http3-only', '--http2'].flatMap((each) => Array(EACH_PROTOCOL).fill(each)))
    downloads.push(await beginDownload(client, protocol));
  await disturb();
  assert.equal(await countCurls(client), downloads.length, 'downloads still under way');
  for (const each of downloads) each.child.stdin.end();
  await Promise.all(downloads.map((each) => each.succeeded()));
}

/** Rejects unless each arrives whole, though the client takes a new port and a new CID before it asks. */
export async function downloadMigrating(client: Machine, count: number): Promise<void> {
  await client.run(`
    for n in $(seq ${count}); do
      gtlsclient -q --change-local-addr=200ms --delay-stream=400ms --exit-on-all-streams-close \\
        --download . 192.0.2.10 443 https://www.example.com/small
      cmp small ${SHARED}/small
      rm small
    done`);
}
