// A real QUIC worker on a shared port, which calls itself "<worker>/<pid>". See `startWorker` in workers.ts.
import { decodeCid, loadServer, parseHeader } from 'quiclb-xdp';
import { bindShared, joinWorkers } from 'quiclb-xdp/workers';
import { serve } from '../../examples/server/serve.js';

const { conf, certFile, keyFile, worker, sid } = JSON.parse(process.argv[2]);

async function start() {
  if (sid !== undefined) {
    const setup = await loadServer(conf, { sid });
    return { number: worker, setup, sockets: await Promise.all(setup.listen.map(bindShared)) };
  }
  const joined = await joinWorkers(conf, { server: 'web', worker });
  process.on('SIGUSR2', () => {
    joined.drain();
    console.log('draining');
  });
  return joined;
}

const { number, setup, sockets } = await start();
const report = (event: object): void => console.log(JSON.stringify(event));
for (const socket of sockets) {
  socket.on('message', (datagram) => {
    const header = sid === undefined ? undefined : parseHeader(datagram, setup.cids.length);
    const named = header?.form === 'short' ? decodeCid(setup.cidConfigs, header.dcid) : undefined;
    if (named && 'sid' in named && named.sid.toString('hex') !== sid) report({ event: 'stray' });
  });
  socket.setRecvBufferSize(4 << 20);
  serve(socket, { setup, certFile, keyFile, name: `${number}/${process.pid}`, report });
}
console.log(`ready as ${number}`);
