// The time and memory that `attach` takes, from a small configuration up to a very large one.
import { balancerAddress } from '../testbed/addresses.js';
import { Lab } from '../testbed/lab.js';
import { cli, projectRoot, type Host } from '../testbed/netns.js';
import { median, printTable, withSpread } from './report.js';

const SIZES = [
  [1, 4],
  [102, 16],
  [1024, 16],
];
// Not maxRSS, which starts from the size of the process that forked it.
const REPORT_MEMORY = `data:text/javascript,import { readFileSync } from 'node:fs';
  process.on('exit', () => console.log(parseInt(readFileSync('/proc/self/status', 'utf8').split('VmHWM:')[1])))`;

function configuration(services: number, servers: number): object {
  const key = '8f95f09245765f80256934e50c66207f';
  return {
    services: Array.from({ length: services }, (_, service) => ({
      listen: `[${balancerAddress(0)[6]}]:${1000 + service}`,
      cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, key }],
      servers: Array.from({ length: servers }, (_, n) => ({
        address: `[2001:db8:1::${service.toString(16)}:${n + 1}]:443`,
        sid: n.toString(16).padStart(4, '0'),
      })),
    })),
  };
}

function mapMemory(host: Host): number {
  const json = (command: string, ...args: string[]): unknown => JSON.parse(host.exec(command, '-j', ...args));
  const [{ xdp }] = json('ip', 'link', 'show', 'eth0') as { xdp: { prog: { id: number } } }[];
  const { map_ids: ids } = json('bpftool', 'prog', 'show', 'id', String(xdp.prog.id)) as {
    map_ids: number[];
  };
  const maps = json('bpftool', 'map', 'show') as { id: number; bytes_memlock: number }[];
  return maps.filter(({ id }) => ids.includes(id)).reduce((sum, map) => sum + map.bytes_memlock, 0);
}

export async function benchAttach(rounds: number): Promise<void> {
  const lab = new Lab({ servers: 0, families: [6] });
  const host = lab.balancer;
  try {
    const rows = [];
    for (const [services, servers] of SIZES) {
      const attach = ['attach', 'eth0', '--oneshot', '-c', lab.configure(configuration(services, servers))];
      const [seconds, processMemory, maps]: number[][] = [[], [], []];
      for (let round = 0; round < rounds; round++) {
        const start = performance.now();
        const { stdout } = await host.run(process.execPath, [
          '--import',
          REPORT_MEMORY,
          `${projectRoot}dist/cli/main.js`,
          ...attach,
        ]);
        seconds.push((performance.now() - start) / 1000);
        processMemory.push(Number(stdout.trim().split('\n').pop()) / 1024);
        maps.push(mapMemory(host) / 2 ** 20);
        await cli(host, 'detach', 'eth0').succeeded();
      }
      rows.push([
        String(services),
        String(services * servers),
        withSpread(seconds, 2),
        ...[processMemory, maps].map((each) => median(each).toFixed(0)),
      ]);
    }
    printTable(
      'attach --oneshot, nat',
      ['Services', 'Servers', 'Seconds', 'Process, MiB', 'Maps, MiB'],
      rows,
    );
  } finally {
    await lab.net.close();
  }
}
