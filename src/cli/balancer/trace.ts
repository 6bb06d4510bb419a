import type { CommandModule } from 'yargs';
import type { Decision } from '../../balancer/observe/trace-records.js';
import { printable } from '../../config/values/text.js';
import { optionalIface, trafficFilters } from './options.js';
import { interruption } from '../terminal/interruption.js';
import { requireWhole, textOption } from '../shared.js';

// The kernel's queue holds a burst of this many.
const MAX_RATE = 1000;

interface TraceArguments {
  iface?: string;
  service?: string;
  server?: string;
  client?: string;
  outcome?: string;
  count?: number;
  rate: number;
  json: boolean;
}

const number = { type: 'number', requiresArg: true } as const;

export const traceCommand: CommandModule<object, TraceArguments> = {
  command: 'trace [iface]',
  describe: 'Print a sample of live routing decisions',
  builder: (yargs) =>
    yargs
      .positional('iface', optionalIface)
      .options({
        ...trafficFilters,
        outcome: {
          ...textOption,
          describe: 'Only these, with commas between, such as drop or forward_hash',
          defaultDescription: 'all but health probes',
        },
        count: { ...number, describe: 'Exit after this many' },
        rate: { ...number, default: 20, describe: `At most this many a second, up to ${MAX_RATE}` },
        json: { type: 'boolean', default: false, describe: 'Print one line of JSON for each' },
      })
      .example('$0 trace eth0 --client 198.51.100.0/24', 'Where do these clients go, and why?')
      .example('$0 trace eth0 --outcome drop --count 10', 'Ten packets that were dropped')
      .epilogue('The kernel applies the filters before it samples, so a rare packet is not missed.'),
  async handler({ iface: named, service, server, client, outcome, count, rate, json }) {
    requireWhole('count', count, Number.MAX_SAFE_INTEGER);
    requireWhole('rate', rate, MAX_RATE);
    const { chooseInterface } = await import('./choice.js');
    const iface = await chooseInterface(named);
    const { Tracer } = await import('../../balancer/observe/trace.js');
    const outcomes = outcome?.split(',').map((word) => word.trim().toLowerCase());
    const tracer = new Tracer(iface, { service, server, client, outcomes });
    try {
      await tracer.start(rate);
      const stop = interruption();
      console.error(`tracing ${printable(iface)}, at most ${rate} packets a second`);
      let printed = 0;
      for await (const decision of tracer.decisions(rate, stop)) {
        console.log(json ? JSON.stringify(decision) : printable(describe(decision)));
        if (++printed === count) break;
      }
    } finally {
      tracer.close();
    }
  },
};

/** A CID of unknown length is shown with all that may belong to it, so that `cid decode` can take it. */
function describe(decision: Decision): string {
  const { time, client, service, header, cid, sid, server, outcome, unroutable } = decision;
  return [
    time.slice(11),
    `${client} ${decision.reply ? '<' : '>'} ${service ?? decision.destination}`,
    decision.protocol !== 'quic' && decision.protocol,
    cid && `${header} cid ${decision.cid_exact ? cid : `${cid}...`}`,
    sid && `sid ${sid}`,
    decision.server_name && `name ${decision.server_name}`,
    decision.route && `route ${decision.route}`,
    server && `server ${server}`,
    unroutable ? `${outcome} (${unroutable})` : outcome,
  ]
    .filter(Boolean)
    .join('  ');
}
