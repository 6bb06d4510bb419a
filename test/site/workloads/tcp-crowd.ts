import { ENDINGS, httpGet } from '../../../testbed/tcp.js';
import { PATIENCE_SECONDS } from '../clients/socket.js';
import { atRate, type Run, type Seen, type Workload } from '../parts.js';
import { PORT, SERVICE } from '../site.js';

const RATE = Number(process.env.SITE_TCP_RATE ?? process.env.SITE_RATE ?? 2000);

async function askName({ site, random }: Run): Promise<Seen> {
  const [{ host, family, address: from, lossy }, ending] = [random.pick(site.origins), random.pick(ENDINGS)];
  const mark = { address: from, port: 0, servicePort: PORT };
  const seen = { client: `TCP from ${from}, to be ended by ${ending}`, mark, lossy };
  try {
    const { body, resent } = await httpGet(host, {
      ...{ from, address: SERVICE[family], port: PORT, path: '/name', ending },
      timeoutMs: 1000 * PATIENCE_SECONDS,
      onDial: (port) => (mark.port = port),
    });
    return { ...seen, server: body, resent };
  } catch (error) {
    return { ...seen, failure: (error as Error).message };
  }
}

export default {
  name: 'TCP crowd',
  description: 'TCP: one HTTP request, no TLS',
  protocol: 'tcp',
  rate: RATE,
  least: RATE / 2,
  underJoin: { rate: RATE / 2, least: RATE / 4 },
  run(run, visit) {
    return atRate(run, this.rate, () => visit(() => askName(run)));
  },
} satisfies Workload;
