// The probes that need a TCP socket of this host each.

import { probeProxyHeader } from '../../balancer/probe/sources.js';
import type { Endpoint, HttpProbe, TcpProbe } from '../../config/model.js';
import { streamHeader } from '../../config/service/proxy.js';
import { SILENCE, type Attempt, type ProbeKind } from './attempt.js';
import { SocketBudget, type Opener } from './socket-budget.js';
import { endpointOf, listenerOf, type Target } from './target.js';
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
    // Another port, such as that of a status page, is not behind the balancer.
    const format = server.port === port ? streamHeader(target.slotted.service) : undefined;
    const preface =
      format && ((client: Endpoint): Buffer => probeProxyHeader(format, client, listenerOf(target), 'tcp'));
    const report: Report = (finding) => void Object.assign(attempt, { finding, isLate: false });
    const open: Opener = (release) => {
      attempt.cancel =
        probe.type === 'tcp'
          ? this.tcp.start(server, report, release)
          : probeHttp(server, probe, report, release, preface);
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
