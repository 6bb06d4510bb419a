// The probes that need a TCP socket of this host each.

import type { HttpProbe, TcpProbe } from '../../config/model.js';
import { SILENCE, type Attempt, type ProbeKind } from './attempt.js';
import { SocketBudget, type Opener } from './socket-budget.js';
import { endpointOf, type Target } from './target.js';
import { probeHttp, TcpProbes, type Cancel, type Report } from './tcp.js';

export interface StreamAttempt extends Attempt {
  /** Once it has its descriptor. */
  cancel?: Cancel;
}

export class StreamProbes implements ProbeKind<StreamAttempt> {
  private readonly budget = new SocketBudget();
  private readonly tcp = new TcpProbes();

  start(target: Target): StreamAttempt {
    const probe = target.probe as TcpProbe | HttpProbe;
    const { address, port } = endpointOf(target);
    const server = { address, port: probe.port ?? port };
    const report: Report = (finding) => void Object.assign(attempt, { finding, isLate: false });
    const open: Opener = (release) => {
      attempt.cancel =
        probe.type === 'tcp'
          ? this.tcp.start(server, report, release)
          : probeHttp(server, probe, report, release);
    };
    const attempt: StreamAttempt = {
      finding: SILENCE,
      end: () => {
        this.budget.cancel(open);
        attempt.cancel?.();
      },
    };
    this.budget.request(open);
    attempt.isLate = !attempt.cancel;
    return attempt;
  }

  collect(): void {
    this.tcp.collect();
    this.budget.serve();
  }
}
