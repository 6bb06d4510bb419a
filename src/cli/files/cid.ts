import type { CommandModule } from 'yargs';
import { printable, quote } from '../../config/values/text.js';
import { UsageError } from '../../errors.js';
import type { CidExplanation } from '../../library/explain.js';
import { configOption, loadOnServer, requireWhole, textOption } from '../shared.js';

const MAX_COUNT = 100_000;

interface CommonArguments {
  config?: string;
  service?: string;
  json?: boolean;
}

interface EncodeArguments extends CommonArguments {
  server?: string;
  sid?: string;
  nonce?: string;
  'conf-id'?: number;
  count?: number;
}

const commonOptions = {
  config: configOption,
  service: { ...textOption, describe: "A service's name or listen address" },
  json: { type: 'boolean', describe: 'Print JSON' },
} as const;

const encodeCommand: CommandModule<object, EncodeArguments> = {
  command: 'encode [server]',
  describe: 'Make a connection ID that goes to a server',
  builder: (yargs) =>
    yargs
      .positional('server', { type: 'string', describe: "The server's name or address" })
      .options(commonOptions)
      .options({
        'conf-id': {
          type: 'number',
          requiresArg: true,
          describe: 'The CID config',
          defaultDescription: 'the first that the server has a SID in',
        },
        sid: {
          ...textOption,
          describe: 'A server ID in hex, which can stand for the server',
        },
        nonce: {
          ...textOption,
          describe: 'The nonce in hex',
          defaultDescription: 'a fresh one',
        },
        count: {
          type: 'number',
          requiresArg: true,
          conflicts: 'nonce',
          describe: `How many to make, one on each line, up to ${MAX_COUNT}`,
        },
      })
      .example('$0 cid encode 192.0.2.21', 'A fresh CID for that server')
      .example(
        '$0 cid encode --sid ed793a --nonce ee080dbf',
        "The CID that a server's own encoder should give",
      ),
  async handler(args) {
    const { count = 1 } = args;
    requireWhole('count', count, MAX_COUNT);
    const { parseHex, selectServer } = await import('../../library/select.js');
    const { CidGenerator, encodeCid, NoncesExhaustedError } = await import('../../quic/cid/index.js');
    const nonce = args.nonce === undefined ? undefined : parseHex(args.nonce, 'nonce');
    const { config } = await loadOnServer(args.config);
    const { service, server, identity } = selectServer(config, { ...args, configId: args['conf-id'] });
    if (!identity) {
      throw new UsageError(
        `no CID names a server in the service ${quote(service.name)}`,
        'Give the service "cid_configs", and each server a "sid".',
      );
    }
    const { id, nonceLength } = identity.config;
    if (nonce && nonce.length !== nonceLength) {
      throw new UsageError(
        `the nonce has ${nonce.length} octets, and config ${id} takes ${nonceLength}`,
        'Correct --nonce, or leave it out.',
      );
    }

    const generator = new CidGenerator(identity.config, identity.sid);
    const about = {
      service: service.name,
      server: server.name,
      conf_id: id,
      sid: identity.sid.toString('hex'),
    };
    const line = (): string => {
      const cid = (nonce ? encodeCid(identity.config, identity.sid, nonce) : generator.next()).toString(
        'hex',
      );
      return args.json ? JSON.stringify({ cid, ...about }) : cid;
    };
    try {
      console.log(Array.from({ length: count }, line).join('\n'));
    } catch (error) {
      if (!(error instanceof NoncesExhaustedError)) throw error;
      throw new UsageError(`config ${id} has no room for ${count} different CIDs`, 'Ask for fewer.');
    }
  },
};

const decodeCommand: CommandModule<object, CommonArguments & { cid: string }> = {
  command: 'decode <cid>',
  describe: 'Explain where a connection ID goes, and why',
  builder: (yargs) =>
    yargs
      .positional('cid', { type: 'string', demandOption: true, describe: 'The connection ID in hex' })
      .options(commonOptions)
      .example('$0 cid decode 0720b1d07b359d3c', 'Explain a CID from a capture')
      .epilogue(
        'Reads the configuration file, not a running balancer. An unroutable CID is an answer, and exits with 0.',
      ),
  async handler(args) {
    const { parseHex, selectServices } = await import('../../library/select.js');
    const { explainCid } = await import('../../library/explain.js');
    // `trace` ends a CID of unknown length with dots.
    const cid = parseHex(args.cid.replace(/(\.{3}|…)\s*$/, ''), 'connection ID');
    const { config } = await loadOnServer(args.config);
    const explanations = selectServices(config, args.service).map((service) => explainCid(service, cid));
    if (args.json) return console.log(JSON.stringify({ services: explanations }, null, 2));

    // Among many services, those that know the CID are the answer.
    const routable = explanations.filter(({ server }) => server);
    console.log((routable.length > 0 ? routable : explanations).map(describe).join('\n\n'));
  },
};

function describe({
  service,
  format,
  conf_id,
  encoding,
  sid,
  nonce,
  extra,
  server,
  why,
}: CidExplanation): string {
  const destination =
    server && (server.name === server.address ? server.name : `${server.name} (${server.address})`);
  const rows = {
    service,
    config: encoding && `${conf_id} (${format}, ${encoding})`,
    'server ID': sid,
    nonce,
    ignored: extra,
    'goes to': destination ?? 'no server by its CID: the flow table decides, or else the hash',
    because: why,
  };
  return Object.entries(rows)
    .flatMap(([label, value]) => (value ? [`${label.padEnd(11)}${printable(value)}`] : []))
    .join('\n');
}

export const cidCommand: CommandModule = {
  command: 'cid',
  describe: 'Make or explain a connection ID',
  builder: (yargs) =>
    yargs.command(encodeCommand).command(decodeCommand).demandCommand(1, 'cid needs encode or decode'),
  handler() {},
};
