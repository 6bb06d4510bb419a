// This project's example servers, which issue routable CIDs.
import { startExampleServer } from '../../../testbed/examples.js';
import { projectRoot } from '../../../testbed/netns.js';
import { createSite, listening } from '../../../testbed/peers.js';
import { type Rig, type Server } from '../rig.js';
import { CID_KEY, hex, sidOf, TICKET_KEY, withSids } from './settings.js';

const TOKEN_KEY = { seq: 0, key: hex(16), iv: hex(12) };

export const quicheServer: Server = {
  name: 'quiche',
  protocol: 'hq-interop',
  routableCids: true,
  sharesTickets: true,
  service(rig) {
    const { net, setup } = rig;
    net.file('ticket.key', TICKET_KEY);
    const token_format = setup.forward === 'nat' ? 'no-shared-state' : 'shared-state';
    return {
      cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, key: CID_KEY }],
      servers: withSids(rig),
      retry: setup.retry ? { mode: 'active', token_format, keys: [TOKEN_KEY] } : undefined,
    };
  },
  start: ({ net, configFile }, { host, name }) =>
    startExampleServer(net, host, configFile, name, '--ticket-key', `${net.folder}/ticket.key`),
};

const GO_FOLDER = `${projectRoot}.cache/compat-go`;
let goBuild: Promise<unknown> | undefined;

/** Checks the example against the draft's vectors, and builds it from Debian's Go packages alone. */
function buildGoExample({ debian, client }: Rig): Promise<unknown> {
  const settings = [
    'GO111MODULE=off',
    'GOPATH=/usr/share/gocode',
    `GOCACHE=${GO_FOLDER}/cache`,
    'CGO_ENABLED=0',
  ];
  const script = 'cd "$1" && go test && go build -o "$2"';
  const paths = [`${projectRoot}examples/quic-go`, `${GO_FOLDER}/server`];
  return (goBuild ??= debian
    .spawn(client, 'env', [...settings, 'sh', '-c', script, 'sh', ...paths])
    .succeeded());
}

export const quicGoServer: Server = {
  name: 'quic-go',
  protocol: 'h3',
  routableCids: true,
  sharesTickets: false,
  lacks: ['an idle time-out setting'],
  service: (rig) => ({
    cid_configs: [{ conf_id: 1, sid_len: 2, nonce_len: 7, key: CID_KEY }],
    servers: withSids(rig),
  }),
  async start(rig, backend) {
    await buildGoExample(rig);
    const { root, keyFile, certFile } = createSite(rig.net, 1);
    const server = rig.debian.spawn(backend.host, `${GO_FOLDER}/server`, [
      ...['-listen', `${backend.listen}:443`, '-root', root, '-cert', certFile, '-key', keyFile],
      ...['-conf-id', '1', '-sid', sidOf(backend), '-nonce-len', '7', `-retry=${rig.setup.retry}`],
      ...['-cid-key-file', rig.net.file(`${backend.name}-cid.key`, `${CID_KEY}\n`)],
    ]);
    await listening(backend.host, server, 443);
  },
};
