import { Process } from './process.js';
import { projectRoot } from './project.js';

/** The folder of something that scripts/fetch-debian.sh lists. The first call on a machine downloads it. */
export async function fetchDebian(name: string): Promise<string> {
  const { stdout } = await new Process(['bash', `${projectRoot}scripts/fetch-debian.sh`, name]).succeeded();
  return stdout.trim();
}
