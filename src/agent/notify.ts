// Tells systemd, if it started the agent, how the agent is. See sd_notify(3).

import { printable } from '../config/values/text.js';
import { sendUnixDatagram } from '../kernel/sockets/unix-datagram.js';
import { log } from './log.js';

export function isSupervised(): boolean {
  return Boolean(process.env.NOTIFY_SOCKET);
}

/** `status` is what `systemctl status` shows. */
export function notifyReady(status: string): void {
  notify(`READY=1\nSTATUS=${printable(status)}`);
}

export function notify(message: string): void {
  const path = process.env.NOTIFY_SOCKET;
  try {
    if (path) sendUnixDatagram(path, Buffer.from(`${message}\n`));
  } catch (error) {
    log.failure('notify the service manager', error);
  }
}
