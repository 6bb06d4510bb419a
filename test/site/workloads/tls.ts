import { askNameOverTls, TLS_ENDINGS } from '../clients/tls.js';
import { atRate, backToBack, lifetime, type Workload } from '../parts.js';

const [RATE, AT_ONCE] = [40, 10];

export default {
  name: 'TLS',
  description: 'HTTPS over TCP, ended in five ways; some ask again after up to a minute',
  protocol: 'tcp',
  rate: RATE,
  atOnce: AT_ONCE,
  least: RATE / 2,
  run(run, visit) {
    const { site, random } = run;
    const ask = (...silences: number[]) =>
      visit(() => askNameOverTls(random.pick(site.origins), random.pick(TLS_ENDINGS), silences));
    return Promise.all([
      atRate(run, RATE, () => ask()),
      backToBack(run, AT_ONCE, () => ask(lifetime(run, 3, 60))),
    ]);
  },
} satisfies Workload;
