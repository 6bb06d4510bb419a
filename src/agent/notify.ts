// Tells systemd, if it started the agent, that the balancer is ready. See sd_notify(3).

import { printable } from '../config/values/text.js';
import { sendUnixDatagram } from '../kernel/sockets/unix-datagram.js';
import { log } from './log.js';

export function isSupervised(): boolean {
  return Boolean(process.env.NOTIFY_SOCKET);
}

/** `status` is what `systemctl status` shows. */
export function notifyReady(status: string): void {
  const path = process.env.NOTIFY_SOCKET;
  try {
    if (path) sendUnixDatagram(path, Buffer.from(`READY=1\nSTATUS=${printable(status)}\n`));
  } catch (error) {
    log.failure('tell the service manager that the balancer is ready', error);
  }
}
