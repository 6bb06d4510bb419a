// Gets the start of a ClientHello sent again, by a client that waits for an ACK before it resends anything.
//
// The agent cannot send that ACK. A client keeps the SCID of the first Initial that it receives, and the server
// must later vouch for the same one inside TLS (RFC 9000, sections 7.2 and 7.3). So the agent sends a Version
// Negotiation that offers the client's own version. RFC 9000, section 6.2, has clients ignore that. OpenSSL 3.5, which
// is the client that waits, takes it as the loss of its first Initial, once for each connection.

import { FIXED_BIT, LONG_HEADER, MAX_CID_LENGTH } from '../../quic/header.js';
import type { Job } from '../initials/job.js';

const VERSION_NEGOTIATION = 0;

const packet = Buffer.alloc(5 + 2 * (1 + MAX_CID_LENGTH) + 4);

/** Turns the job's frame into that packet. */
export function askToResend({ frame, header }: Job): void {
  packet[0] = LONG_HEADER | FIXED_BIT;
  let end = packet.writeUInt32BE(VERSION_NEGOTIATION, 1);
  end = header.scid.copyWithLengthTo(packet, end);
  end = header.dcid.copyWithLengthTo(packet, end);
  frame.turnInto(packet, 0, packet.writeUInt32BE(header.versionNumber, end));
}
