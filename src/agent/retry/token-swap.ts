// nginx accepts only a token that is made with its own key, for the address and port that it sees. When the Retry is
// sent, neither need be known: the NAT port is not yet chosen, and the server may be drained before the client is
// back. So the Retry carries a token of our own, and this puts nginx's in its place. Both are equally long.

import type { Server } from '../../config/model.js';
import { GcmBatch } from '../../quic/gcm-batch.js';
import { Claims, tokenMessage } from '../../quic/token/layout.js';
import type { Job } from '../initials/job.js';
import { fastestTokenReplacer } from '../initials/protection.js';
import { fastestPrimitives } from './primitives.js';

const gcm = new GcmBatch(fastestPrimitives());
const message = tokenMessage();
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
  gcm.add(message);
  gcm.seal();

  const datagram = frame.memory.subarray(frame.payloadStart, frame.payloadEnd);
  if (!fastestTokenReplacer()(datagram, message.octets.subarray(0, message.length))) return false;
  frame.updateChecksum();
  return true;
}
