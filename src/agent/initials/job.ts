import type { Server } from '../../config/model.js';
import { LongHeaderReader } from '../../quic/header.js';
import { Claims } from '../../quic/token/layout.js';
import { TokenMessage } from '../../quic/token/message.js';
import type { Rules } from '../retry/rules.js';
import { Frame } from './frame.js';

/** One datagram on its way through the agent. Jobs are used again, so a flood makes no garbage. */
export class Job {
  // What the kernel said of it.
  readonly frame = new Frame();
  /** It starts with 0-RTT, not with an Initial. */
  isEarlyData = false;
  /** It is here for its name alone, and needs no token. Then it may have no `rules`. */
  isUnchecked = false;
  needsName = false;
  /** Of its 4-tuple, if it needs a name. */
  hash = 0;
  linkSlot = 0;
  serviceSlot = 0;
  rules!: Rules;
  /** The server that the kernel would send this connection to, and that an admitted Initial does go to. */
  serverSlot = 0;
  server: Server | undefined;

  // What the responder found.
  readonly header = new LongHeaderReader();
  readonly message = new TokenMessage();
  /** After a good Retry token, `odcid` is the client's first DCID, and points into `message`. */
  readonly claims = new Claims();
  /** The token is the balancer's own, and the server needs another. */
  swapsToken = false;

  /** Bits of `enum directive_flag` that the name router adds to the forwarder's. */
  directives = 0;

  get isProven(): boolean {
    return !this.isUnchecked && !this.isEarlyData;
  }
}
