// nginx accepts only a token that is made with its own key, for the address and port that it sees. When the Retry is
// sent, neither need be known: the NAT port is not yet chosen, and the server may be drained before the client is
// back. So the Retry carries a token of our own, and this puts nginx's in its place. Both are equally long.

import type { Server } from '../../config/model.js';
import { AesGcm } from '../../kernel/openssl.js';
import { replaceToken } from '../../protection/initial.js';
import { Claims } from '../../quic/token/layout.js';
import { TokenMessage } from '../../quic/token/message.js';
import type { Job } from '../initials/job.js';

const gcm = new AesGcm();
const message = new TokenMessage();
const claims = new Claims();

/** `address` and `port` are the client's as `server` will see them. False if the Initial cannot be decrypted. */
export function swapToken(job: Job, server: Server, address: Buffer, port: number): boolean {
  const { frame, rules } = job;
  const { odcid, rscid } = job.claims;
  claims.address.moveTo(address, 0, address.length);
  claims.port = port;
  claims.odcid.moveTo(odcid.buffer, odcid.start, odcid.length);
  claims.rscid.moveTo(rscid.buffer, rscid.start, rscid.length);
  rules
    .layoutOf(server)
    .compose(message, 'retry', claims, Math.floor(Date.now() / 1000) + rules.lifetimeSeconds);
  gcm.seal(message);

  const datagram = frame.memory.subarray(frame.payloadStart, frame.payloadEnd);
  if (!replaceToken(datagram, message.octets.subarray(0, message.length))) return false;
  frame.updateChecksum();
  return true;
}
