# Sidekiq. The producer is on the first node, and a `sidekiq` process that loads this file is on the second.
# It takes 10 to 15 s, since Sidekiq waits that long before it first looks for delayed jobs and retries.

require "sidekiq"
require "sidekiq/api"
require "tempfile"
require "timeout"

# Debian pairs this Sidekiq with a later redis-rb, which warns of how Sidekiq calls it.
Redis.silence_deprecations = true

class Add
  include Sidekiq::Job

  def perform(left, right)
    Sidekiq.redis { |redis| redis.rpush("sums", left + right) }
  end
end

class Now
  include Sidekiq::Job

  def perform
    Sidekiq.redis { |redis| redis.rpush("times", Time.now.to_f) }
  end
end

class FailOnce
  include Sidekiq::Job
  sidekiq_retry_in { 1 }

  def perform
    attempt = Sidekiq.redis { |redis| redis.incr("attempts") }
    raise "as planned" if attempt == 1
    Sidekiq.redis { |redis| redis.rpush("succeeded", attempt) }
  end
end

class Fail
  include Sidekiq::Job
  sidekiq_options retry: 0

  def perform
    raise "as planned"
  end
end

def same(found, wanted)
  raise "found #{found.inspect}, wanted #{wanted.inspect}" unless found == wanted
end

def take(list)
  Sidekiq.redis { |redis| redis.blpop(list, timeout: 0).last }
end

def with_worker(url)
  Tempfile.create do |log|
    worker = spawn({"REDIS_URL" => url}, "sidekiq", "--require", File.expand_path(__FILE__), [:out, :err] => log)
    yield
  rescue
    warn File.read(log.path)
    raise
  ensure
    stop(worker) if worker
  end
end

def stop(worker)
  Process.kill("TERM", worker)
  return if Process.detach(worker).join(30)
  Process.kill("KILL", worker)
  raise "the worker did not stop"
end

def run_jobs
  sent_at = Time.now.to_f
  Now.perform_in(1)
  FailOnce.perform_async
  Fail.perform_async
  Add.perform_bulk((0...20).map { |number| [number, 1] })
  same Array.new(20) { take("sums").to_i }.sort, (1..20).to_a

  same take("times").to_f >= sent_at + 1, true
  same take("succeeded"), "2"
  same Sidekiq::DeadSet.new.map(&:klass), ["Fail"]
  same [Sidekiq::Queue, Sidekiq::ScheduledSet, Sidekiq::RetrySet, Sidekiq::ProcessSet].map { _1.new.size }, [0, 0, 0, 1]
end

unless Sidekiq.server?
  same Sidekiq::VERSION.split(".").first, "6"
  ENV["REDIS_URL"] = ARGV.fetch(0)
  with_worker(ARGV.fetch(1)) { Timeout.timeout(120) { run_jobs } }
  # The worker reports its counts as it stops.
  same Sidekiq::Stats.new.then { [_1.processed, _1.failed, _1.processes_size] }, [24, 2, 0]
  puts "passed"
end
