// What a SYN costs that is answered with a cookie, beside a new flow in Katran.
import { serviceCounts } from '../src/balancer/observe/counters.js';
import { IdleAgent } from '../testbed/idle-agent.js';
import { Driver } from './driver.js';
import { katran } from './katran.js';
import { emptyProgram, loadPath } from './paths.js';
import { printTable, ratios, withSpread } from './report.js';
import { timeRounds, type Entrant } from './rounds.js';
import { Clients, Samples, type Shape } from './traffic.js';
import { SLOW_FLOWS, type Contender, type Traffic } from './workload.js';

const FLOOD: Traffic = { flows: SLOW_FLOWS, pattern: 'new' };

function answering(family: 4 | 6, agent: IdleAgent): Contender {
  // A SYN is shorter than the driver's least frame, so it is padded, and the program has to trim that.
  const shape: Shape = { family, frameLength: Samples.HEAD, isTrimmed: true };
  const settings = { routes: [{ server_name: 'example.com' }] };
  const balancer = loadPath(shape, { ...FLOOD, forward: 'nat', tcp: true, settings });
  agent.serve(balancer);
  const driver = new Driver(shape, 1, balancer.links[0].program);
  const syn = new Clients(shape, 1).newSyn();
  driver.send(syn);
  driver.load(syn);
  return {
    name: 'a SYN',
    driver,
    counted: () => serviceCounts(balancer, balancer.services[0].slot, 'tcp').outcomes.forward_cookie,
    close: () => [driver, balancer].forEach((each) => each.close()),
  };
}

export async function benchCookies(rounds: number, katranObject?: string): Promise<void> {
  const agent = new IdleAgent();
  const rows = ([4, 6] as const).map((family) => {
    const shape = { family, frameLength: 256 };
    const overhead = emptyProgram(shape, FLOOD);
    const contenders = [
      answering(family, agent),
      ...(katranObject ? [katran(katranObject, shape, FLOOD, true)] : []),
    ];
    const [ours, theirs] = timeRounds(
      contenders.map((contender): Entrant => ({ traffic: FLOOD, contender, overhead })),
      rounds,
    );
    [overhead, ...contenders].forEach((each) => each.close());
    const compared = katranObject ? [withSpread(theirs, 0), withSpread(ratios(ours, theirs), 2)] : ['', ''];
    return [`IPv${family}`, withSpread(ours, 0), ...compared];
  });
  await agent.close();
  printTable('A SYN that gets a cookie', ['Family', 'ns a SYN', "Katran's new flow", 'Ratio'], rows);
}
