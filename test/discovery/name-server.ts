// A name server inside a test host, whose records and faults a test sets as it goes.
// It never answers for a name that starts with "mute".
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import dns, { type Answer, type Packet } from 'dns-packet';
import type { Host } from '../../testbed/netns.js';
import { udpSocket } from '../support/udp.js';

/** `ip netns exec` puts this file in the place of /etc/resolv.conf, for the host's processes alone. */
export function setResolvConf(host: Host, text: string): void {
  const folder = `/etc/netns/${host.namespace}`;
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/resolv.conf`, text);
  host.onRemove(() => rmSync(folder, { recursive: true, force: true }));
}

export const addresses = (name: string, list: string[], ttl = 1): Answer[] =>
  list.map((data) => ({ name, type: data.includes(':') ? 'AAAA' : 'A', ttl, data }));

const [FORMERR, SERVFAIL, NXDOMAIN] = [1, 2, 3];
/** As Consul does, and with no sign of it. */
const RECORDS_OVER_UDP = 3;

export class NameServer {
  records: Answer[] = [];
  fault?: 'servfail' | 'silent' | 'truncated' | 'broken';
  /** What it does with a TCP connection, in place of answering. */
  tcpFault?: 'closes' | 'resets' | 'ignores';
  /** Answers a question with EDNS by a bare header. */
  predatesEdns = false;
  private readonly tcp = createServer((socket) => {
    socket.on('error', () => {});
    if (this.tcpFault === 'closes') socket.end();
    if (this.tcpFault === 'resets') socket.resetAndDestroy();
    if (this.tcpFault) return void socket.resume();
    socket.once('data', (query) => {
      const reply = this.replyTo(dns.streamDecode(query), Infinity);
      if (!reply) return;
      const octets = dns.streamEncode(reply);
      socket.end(this.fault === 'broken' ? octets.subarray(0, -1) : octets);
    });
  });

  constructor(
    private readonly host: Host,
    address: string,
  ) {
    const udp = udpSocket(host, address, 53);
    udp.socket.on('message', (query, from) => {
      const reply = this.replyTo(dns.decode(query), RECORDS_OVER_UDP);
      if (reply) void udp.send(dns.encode(reply), from.address, from.port);
    });
    this.takeTcp(true);
    host.onRemove(() => this.takeTcp(false));
  }

  takeTcp(takes: boolean): void {
    // With no address to look up, Node binds at once, and so inside the host.
    if (takes) this.host.enter(() => this.tcp.listen({ port: 53, exclusive: true }).unref());
    else this.tcp.close();
  }

  private replyTo({ id = 0, questions = [], additionals = [] }: Packet, most: number): Packet | undefined {
    if (this.fault === 'silent' || questions[0].name.startsWith('mute')) return undefined;
    if (this.predatesEdns && additionals.length > 0) return { type: 'response', id, flags: FORMERR };
    const own = this.records.filter(({ name }) => name === questions[0].name);
    const rcode = this.fault === 'servfail' ? SERVFAIL : own.length === 0 ? NXDOMAIN : 0;
    return {
      type: 'response',
      id,
      flags: dns.AUTHORITATIVE_ANSWER | (this.fault === 'truncated' ? dns.TRUNCATED_RESPONSE : 0) | rcode,
      questions,
      answers: own.filter(({ type }) => type === questions[0].type).slice(0, most),
    };
  }
}
