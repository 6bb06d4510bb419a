// The `tcp` and `http` probes. These go from the host's own stack to the server's own address.

import { request } from 'node:http';
import { connect, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext, type SecureContext } from 'node:tls';
import type { Finding, Reason } from '../../balancer/probe/findings.js';
import { formatEndpoint } from '../../config/values/address.js';
import type { Endpoint, HttpProbe } from '../../config/model.js';
import { SystemError } from '../../kernel/libc.js';
import { HalfOpen } from '../../kernel/sockets/half-open.js';

/** Called at most once. Without a finding, this host was short of something, and the probe does not count. */
export type Report = (finding: Finding | undefined) => void;

const SHORTAGES = ['EMFILE', 'ENFILE', 'ENOBUFS', 'ENOMEM', 'EADDRNOTAVAIL', 'EAGAIN'];
const REASONS_BY_ERROR: Record<string, Reason | undefined> = {
  ECONNREFUSED: 'port_closed',
  EHOSTUNREACH: 'unreachable',
  ENETUNREACH: 'unreachable',
  EACCES: 'firewall',
  EPERM: 'firewall',
  ETIMEDOUT: 'no_answer',
  ECONNRESET: 'connection_lost',
  EPIPE: 'connection_lost',
  EAFNOSUPPORT: 'no_ipv6',
};

let secureContext: SecureContext | undefined;

/** Ends a probe whose time is up. It may have ended already. */
export type Cancel = () => void;

export class TcpProbes {
  private readonly underWay = new Map<HalfOpen, { report: Report; end: Cancel }>();

  start({ address, port }: Endpoint, report: Report, onClose: () => void): Cancel {
    try {
      const socket = new HalfOpen(address, port);
      const end = (): void => {
        if (!this.underWay.delete(socket)) return;
        socket.close();
        onClose();
      };
      this.underWay.set(socket, { report, end });
      return end;
    } catch (error) {
      onClose();
      if (!(error instanceof SystemError)) throw error;
      report(findingOf(error, 'unreachable'));
      return () => {};
    }
  }

  collect(): void {
    for (const socket of HalfOpen.settled([...this.underWay.keys()])) {
      const [probe, code] = [this.underWay.get(socket), socket.failure()];
      probe?.report(code ? findingOf({ code }, 'unreachable') : { reason: 'answered' });
      probe?.end();
    }
  }
}

/** `preface` gives what goes before all else, for the address and port that the probe comes from. */
export function probeHttp(
  server: Endpoint,
  probe: HttpProbe,
  report: Report,
  onClose: () => void,
  preface?: (client: Endpoint) => Buffer,
): Cancel {
  const socket = connect({ host: server.address, port: server.port });
  const finish = finisher(socket, report);
  socket.on('error', (error: NodeJS.ErrnoException) => finish(findingOf(error, 'unreachable')));
  socket.once('close', onClose).once('connect', () => {
    const client = { address: socket.localAddress as string, port: socket.localPort as number };
    if (preface) socket.write(preface(client));
    askHttp(socket, server, probe, finish);
  });
  return () => void socket.destroy();
}

function askHttp(
  socket: Socket,
  server: Endpoint,
  { path, serverName, tls }: HttpProbe,
  finish: Report,
): void {
  // The question is whether the server works. It is addressed by number, and nothing secret is sent.
  const stream = tls
    ? connectTls({
        socket,
        servername: serverName,
        rejectUnauthorized: false,
        secureContext: (secureContext ??= createSecureContext()),
      })
    : socket;
  const headers = {
    host: serverName ?? formatEndpoint(server),
    'user-agent': 'quiclb-xdp',
    connection: 'close',
  };
  request({ path, headers, createConnection: () => stream })
    .on('response', ({ statusCode: code = 0 }) =>
      finish(code >= 200 && code < 400 ? { reason: 'answered' } : { reason: 'http_status', code }),
    )
    .on('error', (error: NodeJS.ErrnoException) =>
      finish(findingOf(error, tls && !error.code?.startsWith('HPE_') ? 'tls_failed' : 'not_http')),
    )
    .end();
}

function finisher(socket: Socket, report: Report): Report {
  let finished = false;
  return (finding) => {
    if (!finished) report(finding);
    finished = true;
    socket.destroy();
  };
}

function findingOf({ code = '' }: { code?: string }, otherwise: Reason): Finding | undefined {
  return SHORTAGES.includes(code) ? undefined : { reason: REASONS_BY_ERROR[code] ?? otherwise };
}
