// Makes an agent hang.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { type Process, until } from '../../testbed/process.js';

/**
 * Returns once `agent` has stopped, outside the lock that it takes to look for reloads. Stopped inside,
 * it would also hold up every command, which is another case than the one under test.
 */
export async function freeze(agent: Process): Promise<void> {
  const proc = `/proc/${agent.pid}`;
  await until('the agent to stop outside the lock', async () => {
    agent.signal('SIGSTOP');
    await until('the agent to stop', () => readFileSync(`${proc}/stat`, 'utf8').includes(') T'));
    const files = readdirSync(`${proc}/fd`).map((fd) => readlinkSync(`${proc}/fd/${fd}`));
    const locked = files.some((file) => /\/net-\d+\.lock/.test(file));
    if (locked) agent.signal('SIGCONT');
    return !locked;
  });
}
