// A server that says who it is and whom it sees, over TCP and UDP, and its client.
import { type Host, type Process } from '../netns.js';

export const WHO_PORT = 8053;

const SERVER = `
  import { createSocket } from 'node:dgram';
  import { createServer } from 'node:net';
  const [name, port] = [process.argv[1], ${WHO_PORT}];
  const answer = (client) => name + ' ' + client.replace('::ffff:', '') + '\\n';
  const udp = createSocket('udp6', (_, from) => udp.send(answer(from.address), from.port, from.address));
  const tcp = createServer((socket) => socket.on('error', () => {}).on('data', () => socket.write(answer(socket.remoteAddress))));
  udp.bind(port, () => tcp.listen(port, () => console.log('listening')));`;

// Each line of input is "ID PROTOCOL ADDRESS PORT", and asks on the connection of that ID, which it opens at first.
const CLIENT = `
  import { createSocket } from 'node:dgram';
  import { connect, isIPv6 } from 'node:net';
  import { createInterface } from 'node:readline';
  const connections = new Map();
  createInterface(process.stdin).on('line', (line) => {
    const [id, protocol, address, port] = line.split(' ');
    const say = (text) => console.log(id + ' ' + String(text).trim());
    if (protocol === 'udp') {
      const socket = createSocket(isIPv6(address) ? 'udp6' : 'udp4');
      const timer = setInterval(() => socket.send('?', Number(port), address), 200);
      socket.once('message', (text) => (clearInterval(timer), socket.close(), say(text))).send('?', Number(port), address);
      return;
    }
    if (!connections.has(id))
      connections.set(id, connect(Number(port), address).on('data', say).on('error', (error) => say(error.code)));
    connections.get(id).write('?');
  });`;

export async function startWho(host: Host): Promise<Process> {
  const server = host.node(SERVER, host.name);
  await server.line('listening');
  return server;
}

/** `server` is the errno's name if the connection has failed. */
export interface Answer {
  readonly server: string;
  readonly client?: string;
}

export class WhoClient {
  private readonly process: Process;
  private connections = 0;

  constructor(host: Host) {
    this.process = host.node(CLIENT);
  }

  /** Each call of the result asks again: on the same connection, if that is TCP. */
  open(protocol: 'tcp' | 'udp', address: string, port: number): () => Promise<Answer> {
    const id = ++this.connections;
    let count = 0;
    return async () => {
      this.process.child.stdin.write(`${id} ${protocol} ${address} ${port}\n`);
      const [, server, client] = (await this.process.line(new RegExp(`^${id} `), { count: ++count })).split(
        ' ',
      );
      return { server, client };
    };
  }

  ask(protocol: 'tcp' | 'udp', address: string, port: number): Promise<Answer> {
    return this.open(protocol, address, port)();
  }
}
