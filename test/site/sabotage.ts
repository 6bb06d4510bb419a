// Shows that the site test can fail. While a server is dead, and again just before a takeover, the lab's network
// breaks one new connection in a thousand. The control picks connections in the same way, and lets them be.
//
//   scripts/long-run.sh sabotage [SEED] [nat|l2]
import { setTimeout as sleep } from 'node:timers/promises';
import type { Lab } from '../../testbed/lab.js';
import { markdownTable } from '../../testbed/markdown.js';
import { until } from '../../testbed/netns.js';
import { fetchTrixie } from '../../testbed/trixie.js';
import death from './changes/server-death.js';
import takeover from './changes/take-over.js';
import type { Change, Run } from './parts.js';
import { runSite } from './run.js';
import { buildSite, MODES, PORT, TLS_PORT } from './site.js';

const ONE_IN = 1000;
const CALM_MS = 2000;
const SECONDS = 8;

/** `picking` lasts from the start of the change for as long as a broken connection could hide behind its excuses. */
const TRIALS: { change: Change; picking(run: Run): Promise<unknown> }[] = [
  { change: death, picking: () => sleep(3000) },
  {
    change: takeover,
    picking: ({ site }) => {
      const old = site.lab.balancer;
      return until('the router to move', () => site.lab.balancer !== old);
    },
  },
];

/**
 * The router lets a picked connection's first packet be, and gives the others a DSCP. The switch drops those between
 * balancer and server. So it looks as if the balancer had routed the connection well at first, and then lost it.
 */
function prepare({ router, balancer, servers }: Lab, breaks: boolean): void {
  router.exec(
    'nft',
    `table inet sabotage {
      counter picked {}
      chain pick {}
      chain forward {
        type filter hook forward priority 0
        meta l4proto { tcp, udp } th dport { ${PORT}, ${TLS_PORT} } jump to_service
      }
      chain to_service {
        ct mark 1 ip dscp set cs1
        ct mark 1 ip6 dscp set cs1
        ct status & confirmed == 0 jump pick
      }
    }`,
  );
  if (!breaks) return;
  const toServer = `oifname { ${servers.map(({ link }) => link.peer.name).join(', ')} }`;
  balancer.link.peer.host.exec(
    'nft',
    `table bridge sabotage {
      chain forward {
        type filter hook forward priority 0
        ${toServer} ip dscp cs1 drop
        ${toServer} ip6 dscp cs1 drop
      }
    }`,
  );
}

/** Returns how many connections it picked. */
async function pickDuring({ router }: Lab, span: Promise<unknown>): Promise<number> {
  const rule = `numgen inc mod ${ONE_IN} == ${ONE_IN - 1} counter name picked ct mark set 1`;
  router.exec('nft', `add rule inet sabotage pick ${rule}`);
  await span;
  router.exec('nft', 'flush chain inet sabotage pick');
  return Number(/packets (\d+)/.exec(router.exec('nft', 'list counter inet sabotage picked'))![1]);
}

const [seed = '1', onlyMode, ...surplus] = process.argv.slice(2);
const modes = MODES.filter((mode) => mode === (onlyMode ?? mode));
if (modes.length === 0 || surplus.length > 0 || process.getuid?.() !== 0) {
  console.error('Usage: scripts/long-run.sh sabotage [SEED] [nat|l2]');
  process.exit(2);
}

const rows: string[][] = [];
let passed = true;
for (const mode of modes) {
  for (const { change, picking } of TRIALS) {
    for (const breaks of [false, true]) {
      const title = [mode, change.name, breaks ? 'sabotage' : 'control'];
      console.log(`\n## ${title.join(', ')}\n`);
      const site = buildSite(mode, await fetchTrixie());
      prepare(site.lab, breaks);
      let picked = 0;
      const { faults, problems } = await runSite(site, seed, SECONDS, async (run) => {
        await sleep(CALM_MS);
        [picked] = await Promise.all([pickDuring(site.lab, picking(run)), change.run(run)]);
        await sleep(CALM_MS);
      });
      // The site must fail for the broken connections, and not for something else.
      const caught = faults.filter(({ packets }) => packets.some(({ server }) => !server)).length;
      const isRight = picked > 0 && (breaks ? caught > 0 && caught === faults.length : problems.length === 0);
      passed &&= isRight;
      const outcome = problems.length > 0 ? 'failed' : 'passed';
      rows.push([...title, `${picked}`, `${caught}`, outcome, isRight ? 'yes' : 'NO']);
    }
  }
}
console.log(
  `\n${markdownTable(['Mode', 'While', 'Run', 'Picked', 'Caught', 'The site', 'As it must'], rows)}`,
);
process.exit(passed ? 0 : 1);
