"""Stable-Baselines3's PPO and SAC as learners for `nashgym.benchmark_training`.

The algorithms and perceptrons are the library's, and one policy plays every link that is trained.
Both get scaled inputs and rewards, and a learning rate that falls linearly. Among copies of itself
a learner has no discount and short episodes, and among opponents a discount of 0.9.
"""

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from nashgym.learning import SharedPolicyVecEnv

SLOTS = 256  # links that act at once, over all games


class WithoutBootstrap(VecEnvWrapper):
    """With no discount, valuing each slot's last observation would only double the time."""

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return *self.venv.step_wait()[:3], [{}] * self.num_envs


def ppo(task, learning_rate=4e-3, observation="local", action="normalised"):
    """The leaderboard's stock PPO."""
    env = _environment(task, observation=observation, action=action)
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=24,
        batch_size=3 * env.num_envs,
        n_epochs=3,
        gamma=env.gamma,
        policy_kwargs={"log_std_init": -1.0},
        seed=task.seed,
    )
    yield from _train(task, model, learning_rate, steps_a_yield=1)  # one rollout and its update


def sac(task, learning_rate=6e-3, entropy_an_entry=-1.0):
    """The leaderboard's stock SAC. It takes a gradient step after each round of all its games."""
    env = _environment(task, observation="local", action="normalised")
    model = SAC(
        "MlpPolicy",
        env,
        buffer_size=100_000,  # old play says little, since the other links have changed
        gamma=env.gamma,
        ent_coef="auto_0.02",  # from 1 it would spend much of the budget falling
        target_entropy=entropy_an_entry * env.action_space.shape[0],
        # A second critic curbs the errors that bootstrapping builds up, and there is none.
        policy_kwargs={"net_arch": [64, 64], "n_critics": 1},
        seed=task.seed,
    )
    yield from _train(task, model, learning_rate, steps_a_yield=task.steps // 50)


def _environment(task, **options):
    if task.opponents is not None:
        options |= {"opponents": task.opponents, "max_cycles": 32}
        return VecNormalize(SharedPolicyVecEnv(task.scenario, SLOTS, **options), gamma=0.9)
    games = SLOTS // SharedPolicyVecEnv(task.scenario, 1).num_envs
    env = SharedPolicyVecEnv(task.scenario, games, max_cycles=12, **options)
    return VecNormalize(WithoutBootstrap(env), gamma=0.0)


def _train(task, model, learning_rate, steps_a_yield):
    while True:
        model.lr_schedule = ConstantSchedule(learning_rate * (1 - model.num_timesteps / task.steps))
        yield model.learn(steps_a_yield, reset_num_timesteps=False)
